//! The PostgreSQL store behind a network that delays, resets and silences connections.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;
use tower_idempotency::{
    IdempotencyLayer, IdempotencyStore, PostgresStore, Workspace, store::testing::broken_rules,
};

use crate::{harness::*, support::*};

async fn proxied() -> (Proxy, String) {
    let server = Postgres::shared();
    let proxy = Proxy::start(server.port());
    let url = server.behind(&proxy, &server.database().await);
    (proxy, url)
}

async fn holds_at(level: &str) {
    let (proxy, url) = proxied().await;
    let store = PostgresStore::connect(&at_level(&url, level)).await.unwrap();
    // The suite sends no call twice, so it gets the faults that lose no answer.
    proxy.reset();
    proxy.delay(SECOND / 1000);
    assert_eq!(broken_rules(store.clone()).await, [""; 0]);

    let load = Load::start(store).await;
    for fault in [Proxy::silence, Proxy::reset, Proxy::silence] {
        fault(&proxy);
        load.progress().await;
    }
    proxy.delay(Duration::ZERO);
    load.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_key_runs_once_at_read_committed() {
    holds_at("read committed").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_key_runs_once_at_repeatable_read() {
    holds_at("repeatable read").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_key_runs_once_at_serializable() {
    holds_at("serializable").await;
}

#[tokio::test]
async fn a_claim_outlives_connections_that_go_silent() {
    let (proxy, url) = proxied().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    let lease = 6 * SECOND;
    let layer = IdempotencyLayer::builder(store.clone(), Workspace::single()).lease(lease);
    let (app, gate) = App::gated(layer.store_timeout(SECOND).build().unwrap());
    let first = app.start(post("k")).await;
    // Opens every connection of both pools.
    proxy.delay(SECOND / 5);
    let claims: Vec<_> = (0..1000).map(|key| claim(&key.to_string())).collect();
    join_all(claims.iter().map(|claim| store.renew(claim))).await;
    join_all(claims[..16].iter().map(|claim| store.lookup(claim.id()))).await;
    proxy.delay(Duration::ZERO);
    sleep(SECOND).await;

    proxy.silence();
    let other = App::counting(crate::support::layer(PostgresStore::connect(&url).await.unwrap()));
    for _ in 0..8 {
        sleep(lease / 6).await;
        other.send(post("k")).await.is("409 in_flight");
    }
    gate.open();
    first.await.unwrap().is("200 run 1");
    settled(|| app.send(post("k"))).await.is("200 run 1 (replay)");
    assert_eq!(app.runs() + other.runs(), 1);
}
