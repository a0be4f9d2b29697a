//! A PostgreSQL server that admits no more connections.

use futures_util::future::join_all;
use sqlx::{Connection as _, PgConnection, PgPool};
use tokio::time::sleep;
use tower_idempotency::{IdempotencyLayer, PostgresStore, Workspace};

use crate::{harness::*, support::*};

/// Takes every connection that the server has left, and each one that becomes free later.
async fn crowd(url: String) -> tokio::task::JoinHandle<()> {
    let mut held = Vec::new();
    while let Ok(connection) = PgConnection::connect(&url).await {
        held.push(connection);
    }
    tokio::spawn(async move {
        loop {
            held.extend(PgConnection::connect(&url).await);
            sleep(SECOND / 10).await;
        }
    })
}

async fn keeps_its_leases(connect: impl AsyncFn(&str) -> PostgresStore) {
    let server = Postgres::start(Scratch::new(), &["max_connections=8".into()]);
    let url = server.url("postgres");
    let layer = IdempotencyLayer::builder(connect(&url).await, Workspace::single());
    let (app, gate) = App::gated(layer.lease(4 * SECOND).build().unwrap());
    let first = app.start(post("k")).await;
    let others = crowd(url).await;

    sleep(6 * SECOND).await;
    tokio::select! {
        retry = app.send(post("k")) => assert_eq!(retry.summary(), "409 in_flight"),
        () = app.until_runs(2) => panic!("the retry runs beside the first attempt"),
    }
    gate.open();
    first.await.unwrap().is("200 run 1");
    settled(|| app.send(post("k"))).await.is("200 run 1 (replay)");
    assert_eq!(app.runs(), 1);
    others.abort();
}

#[tokio::test(flavor = "multi_thread")]
async fn renewals_use_the_main_connections() {
    keeps_its_leases(async |url| PostgresStore::connect(url).await.unwrap()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn renewals_use_the_applications_pool() {
    keeps_its_leases(async |url| {
        PostgresStore::builder().with_pool(PgPool::connect(url).await.unwrap()).await.unwrap()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_share_the_connections_that_are_open() {
    let server = Postgres::start(Scratch::new(), &["max_connections=8".into()]);
    let url = server.url("postgres");
    let app = App::counting(layer(PostgresStore::connect(&url).await.unwrap()));
    app.send(post("first")).await.is("200 run 1");
    let others = crowd(url).await;

    for is_replay in [false, true] {
        for reply in join_all((0..200).map(|key| app.send(post(&key.to_string())))).await {
            assert_eq!((reply.status.as_u16(), reply.is_replay()), (200, is_replay), "{reply:?}");
        }
    }
    assert_eq!(app.runs(), 201);
    others.abort();
}
