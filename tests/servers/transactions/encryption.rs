//! What a handler writes in its own transaction is encrypted too.

use axum::{extract::Request, response::IntoResponse};
use http::StatusCode;
use sqlx::{AssertSqlSafe, PgPool, SqlitePool};
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, Keyring, PostgresStore, SqliteStore, Workspace,
    store::{RecordId, RecordState},
};

use crate::{harness::*, support::*};

const PRIVATE: &str = "private-4242";

/// Stores a step in one transaction, fails once, and has `$commit` finish the record in another.
macro_rules! shop {
    ($store:expr, $pool:expr, $commit:expr) => {{
        let (store, pool) = ($store.clone(), $pool.clone());
        let layer = IdempotencyLayer::builder(store.clone(), Workspace::single());
        let layer = layer.encrypt(Keyring::new([7; 32])).build().unwrap();
        App::new(layer, move |run, request: Request| {
            let (store, pool) = (store.clone(), pool.clone());
            let attempt = request.extensions().get::<Attempt>().unwrap().clone();
            async move {
                let order = store.step(&attempt, "order", async |pending| {
                    let statement = pending.statement(&format!("{PRIVATE} {run}"));
                    let save = sqlx::query(AssertSqlSafe(statement.sql()));
                    save.bind(statement.parameter()).execute(&pool).await.map(drop)
                });
                let order: String = order.await.unwrap();
                if run == 1 {
                    return StatusCode::BAD_GATEWAY.into_response();
                }
                let transaction = pool.begin().await.unwrap();
                $commit(&store, transaction, &attempt, order.into_response())
                    .await
                    .unwrap()
                    .into_response()
            }
        })
    }};
}

async fn assert_holds_nothing_clear(app: App, store: &impl IdempotencyStore, key: &str) {
    for answer in ["502 ", "200 private-4242 1", "200 private-4242 1 (replay)"] {
        app.send(post(key)).await.is(answer);
        let record = store.lookup(&RecordId::new("", key)).await.unwrap().unwrap();
        let bytes = match record.state() {
            RecordState::Finished(response) => response.as_bytes(),
            _ => record.steps().unwrap().as_bytes(),
        };
        assert!(!String::from_utf8_lossy(bytes).contains(PRIVATE), "{answer}");
    }
    assert_eq!(app.runs(), 2);
}

#[tokio::test]
async fn on_postgres() {
    let url = Postgres::shared().database().await;
    let (store, pool) =
        (PostgresStore::connect(&url).await.unwrap(), PgPool::connect(&url).await.unwrap());
    assert_holds_nothing_clear(shop!(store, pool, PostgresStore::commit), &store, "commit").await;

    async fn by_statement(
        store: &PostgresStore,
        mut transaction: sqlx::PgTransaction<'_>,
        attempt: &Attempt,
        response: axum::response::Response,
    ) -> sqlx::Result<impl IntoResponse + use<>> {
        let (statement, response) = store.commit_statement(attempt, response).await.unwrap();
        let save = sqlx::query(AssertSqlSafe(statement.sql())).bind(statement.parameter());
        save.execute(&mut *transaction).await?;
        transaction.commit().await.map(|()| response)
    }
    assert_holds_nothing_clear(shop!(store, pool, by_statement), &store, "statement").await;
}

#[tokio::test]
async fn on_sqlite() {
    let scratch = Scratch::new();
    let path = scratch.file("store.db");
    let (store, pool) =
        (SqliteStore::open(&path).await.unwrap(), SqlitePool::connect(&path).await.unwrap());
    assert_holds_nothing_clear(shop!(store, pool, SqliteStore::commit), &store, "commit").await;
    let log = std::fs::read(format!("{path}-wal")).unwrap();
    assert!(!String::from_utf8_lossy(&log).contains(PRIVATE));
}
