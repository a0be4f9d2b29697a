//! A runner on each real store.

use std::convert::Infallible;

use axum::body::Body;
use http::Response;
use sqlx::PgPool;
use tower_idempotency::{
    Attempt, CommitError, IdempotencyStore, PostgresStore, RedisStore, RunError, Runner,
    SqliteStore,
};

use crate::{harness::*, support::*};

/// Two runners stand for two processes.
async fn redeliver(store: impl IdempotencyStore + Clone) {
    let (one, two) = (Runner::new(store.clone()), Runner::new(store));
    let key = fastrand::u128(..).to_le_bytes();
    let work = async |attempt: Attempt| {
        attempt.mark_effect();
        if attempt.is_takeover() { Ok((attempt.number(), 0.1 + 0.2)) } else { Err("no receipt") }
    };
    assert!(matches!(one.run("jobs", key, "a", work).await, Err(RunError::Failed("no receipt"))));
    assert!(!two.run("jobs", key, "b", work).await.unwrap_err().should_redeliver());
    for runner in [two, one] {
        assert_eq!(runner.run("jobs", key, "a", work).await.unwrap(), (2, 0.1 + 0.2));
    }
}

#[tokio::test]
async fn a_failed_job_is_taken_over_and_then_replayed() {
    let scratch = Scratch::new();
    redeliver(SqliteStore::open(scratch.file("jobs.db")).await.unwrap()).await;
    redeliver(RedisStore::connect(&Redis::shared().url()).await.unwrap()).await;
    redeliver(PostgresStore::connect(&Postgres::shared().database().await).await.unwrap()).await;
}

async fn shop() -> (PgPool, PostgresStore) {
    let url = Postgres::shared().database().await;
    execute(&url, "CREATE TABLE orders (id serial)").await;
    (PgPool::connect(&url).await.unwrap(), PostgresStore::connect(&url).await.unwrap())
}

async fn order(
    (pool, store): (PgPool, PostgresStore),
    attempt: Attempt,
    response: Response<Body>,
) -> Result<Response<Body>, CommitError> {
    let mut transaction = pool.begin().await.unwrap();
    sqlx::raw_sql("INSERT INTO orders DEFAULT VALUES").execute(&mut *transaction).await.unwrap();
    Ok(store.commit(transaction, &attempt, response).await?.map(Body::new))
}

async fn orders(pool: &PgPool) -> usize {
    sqlx::raw_sql("SELECT FROM orders").fetch_all(pool).await.unwrap().len()
}

#[tokio::test]
async fn a_response_cannot_be_committed_for_a_runner() {
    let shop = shop().await;
    let (pool, runner) = (shop.0.clone(), Runner::new(shop.1.clone()));
    let work = async |attempt| order(shop, attempt, Response::default()).await.map(drop);
    let result = runner.run("", "k", "", work).await;
    assert!(matches!(result, Err(RunError::Failed(CommitError::RunnerAttempt))), "{result:?}");
    assert_eq!(orders(&pool).await, 0);
    let number = async |attempt: Attempt| Ok::<_, Infallible>(attempt.number());
    assert_eq!(runner.run("", "k", "", number).await.unwrap(), 1);
}

#[tokio::test]
async fn a_commit_of_what_cannot_be_replayed_uses_up_the_key() {
    let shop = shop().await;
    let pool = shop.0.clone();
    let app = App::new(layer(shop.1.clone()), move |_, request| {
        let attempt = request.extensions().get::<Attempt>().unwrap().clone();
        let response = match attempt.key() {
            b"short" => {
                let (sender, body) = stream();
                sender.send(Ok(http_body::Frame::data("half".into()))).unwrap();
                Response::builder().header("content-length", 8).body(body)
            }
            _ => Response::builder().status(101).body(Body::empty()),
        };
        order(shop.clone(), attempt, response.unwrap())
    });
    for (key, first) in [("short", "200 half"), ("upgrade", "101 ")] {
        app.send(post(key)).await.is(first);
        app.send(post(key)).await.is("410 response_not_stored");
    }
    assert_eq!(orders(&pool).await, 2);
}
