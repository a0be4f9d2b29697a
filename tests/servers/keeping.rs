//! `Attempt::keep_for` on the shared stores.

use std::{convert::Infallible, time::Duration};

use axum::{
    extract::Request,
    response::{IntoResponse, Response},
};
use http::StatusCode;
use sqlx::{AssertSqlSafe, PgPool};
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, PendingStep, PostgresStore, RedisStore,
    SqliteStore, Workspace, store::RecordId,
};

use crate::{
    harness::{sqlite_shop::pool, *},
    support::*,
    tracking::assert_expires_in,
};

const WEEK: Duration = Duration::from_secs(7 * 86_400);
const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// `end` is what the handler does after `keep_for`. A failure leaves the record unfinished.
async fn lengthens_the_expiry<F>(
    store: &(impl IdempotencyStore + Clone),
    status: u16,
    end: impl Fn(Attempt) -> F + Clone + Send + Sync + 'static,
) where
    F: Future<Output = Response> + Send + 'static,
{
    for (is_tracked, kept_for) in [WEEK, YEAR, SECOND].map(|it| [(false, it), (true, it)]).concat()
    {
        let builder = IdempotencyLayer::builder(store.clone(), Workspace::single());
        let layer = if is_tracked { builder.track_unfinished(MONTH) } else { builder };
        let (layer, end) = (layer.store_timeout(60 * SECOND).build().unwrap(), end.clone());
        let app = App::new(layer, move |_, request: Request| {
            let attempt = request.extensions().get::<Attempt>().unwrap().clone();
            attempt.keep_for(kept_for);
            end(attempt)
        });
        let key = fastrand::u64(..).to_string();
        assert_eq!(app.send(post(&key)).await.status, status);
        let seen = store.inspect(&RecordId::new("", &key)).await.unwrap().unwrap();
        let usual = if is_tracked && status != 200 { MONTH } else { DAY };
        assert_expires_in(&seen, kept_for.max(usual));
        // It does not hold the key of an attempt that has ended.
        assert_eq!(app.send(post(&key)).await.status, status);
        assert_eq!(app.runs(), if status == 200 { 1 } else { 2 });
    }
}

fn failure() -> Response {
    StatusCode::BAD_GATEWAY.into_response()
}

async fn by_the_layers_own_writes(store: &(impl IdempotencyStore + Clone)) {
    lengthens_the_expiry(store, 200, async |_| "done".into_response()).await;
    lengthens_the_expiry(store, 502, async |attempt: Attempt| {
        attempt.mark_effect();
        failure()
    })
    .await;
    lengthens_the_expiry(store, 502, async |attempt: Attempt| {
        attempt.step("send", async |_| Ok::<_, Infallible>(1)).await.unwrap();
        failure()
    })
    .await;
}

/// A macro, because the two databases differ only in their types.
macro_rules! by_the_handlers_transaction {
    ($store:ident, $pool:ident) => {
        let (store, pool) = ($store.clone(), $pool.clone());
        lengthens_the_expiry(&$store, 200, move |attempt| {
            let (store, pool) = (store.clone(), pool.clone());
            async move {
                let transaction = pool.begin().await.unwrap();
                store.commit(transaction, &attempt, "done".into_response()).await.into_response()
            }
        })
        .await;
        let store = $store.clone();
        lengthens_the_expiry(&$store, 502, move |attempt| {
            let (store, pool) = (store.clone(), $pool.clone());
            async move {
                let save = |pending: PendingStep<u8>| {
                    let statement = pending.statement(&1);
                    let save = sqlx::query(AssertSqlSafe(statement.sql().to_owned()));
                    let save = save.bind(statement.parameter().to_vec());
                    async move { save.execute(&pool).await.map(drop) }
                };
                store.step(&attempt, "order", save).await.unwrap();
                failure()
            }
        })
        .await;
    };
}

#[tokio::test]
async fn on_redis() {
    by_the_layers_own_writes(&RedisStore::connect(&Redis::shared().url()).await.unwrap()).await;
}

#[tokio::test]
async fn on_postgres() {
    let url = Postgres::shared().database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    let pool = PgPool::connect(&url).await.unwrap();
    by_the_layers_own_writes(&store).await;
    by_the_handlers_transaction!(store, pool);
}

#[tokio::test]
async fn on_sqlite() {
    let scratch = Scratch::new();
    let store = SqliteStore::open(scratch.file("shop.db")).await.unwrap();
    let pool = pool(&scratch).await;
    by_the_layers_own_writes(&store).await;
    by_the_handlers_transaction!(store, pool);
}
