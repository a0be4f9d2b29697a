//! A move to PostgreSQL. `conformance.rs` has the rules for one key.

use std::{collections::BTreeSet, convert::Infallible};

use axum::{extract::Request, response::IntoResponse};
use http::StatusCode;
use sqlx::{AssertSqlSafe, PgPool, raw_sql};
use tower_idempotency::{
    Attempt, BoxStore, CommitError, IdempotencyLayer, IdempotencyStore, PendingStep, PostgresStore,
    SqliteStore, Workspace,
    store::{MovingStore, RecordId},
};

use crate::{
    harness::{sqlite_shop::pool, *},
    support::*,
};

const STAGES: [fn(BoxStore, BoxStore) -> MovingStore; 2] =
    [MovingStore::prepare, MovingStore::switch];

fn tracking<St: IdempotencyStore>(store: St) -> IdempotencyLayer<St> {
    let builder = IdempotencyLayer::builder(store, Workspace::single()).track_unfinished(MONTH);
    builder.store_timeout(60 * SECOND).build().unwrap()
}

/// Saves its key as its input, and fails.
fn half_doing(store: impl IdempotencyStore) -> App {
    App::new(tracking(store), async |_, request: Request| {
        let attempt = request.extensions().get::<Attempt>().unwrap().clone();
        attempt.input(attempt.key_str().unwrap().to_owned()).await.unwrap();
        attempt.mark_effect();
        StatusCode::BAD_GATEWAY
    })
}

async fn list(store: &impl IdempotencyStore) -> BTreeSet<String> {
    let (mut ids, mut cursor) = (BTreeSet::new(), None);
    loop {
        let page = store.unfinished(cursor.as_deref(), 2).await.unwrap();
        ids.extend(page.records().iter().map(|seen| seen.id().to_string()));
        cursor = page.next().map(str::to_owned);
        if cursor.is_none() {
            return ids;
        }
    }
}

async fn lists_and_reconciles_both(old: &str) {
    let old = BoxStore::connect(old).await.unwrap();
    let new = BoxStore::connect(&Postgres::shared().database().await).await.unwrap();
    for (round, stage) in STAGES.into_iter().enumerate() {
        let keys: Vec<_> = (0..10).map(|key| format!("{round}-{key}")).collect();
        let ids = || keys.iter().map(|key| RecordId::new("", key));
        for (key, store) in keys.iter().zip([&old, &new].into_iter().cycle()) {
            half_doing(store.clone()).send(post(key)).await.is("502 ");
        }
        let moving = stage(old.clone(), new.clone());
        assert_eq!(list(&moving).await, ids().map(|id| id.to_string()).collect());

        let finish = async |attempt: Attempt, key: String| {
            Ok::<_, Infallible>(format!("{key} in attempt {}", attempt.number()).into_response())
        };
        let reconciler = tracking(moving.clone()).reconciler().on("POST /", finish);
        assert_eq!(reconciler.run_once().await.unwrap().settled(), 10);
        assert_eq!(list(&moving).await, BTreeSet::new());

        let app = half_doing(moving);
        for ((key, id), other) in keys.iter().zip(ids()).zip([&new, &old].into_iter().cycle()) {
            app.send(post(key)).await.is(&format!("200 {key} in attempt 2 (replay)"));
            assert_eq!(other.lookup(&id).await.unwrap(), None);
        }
    }
}

#[tokio::test]
async fn listing_and_the_reconciler_cover_sqlite_and_postgres() {
    let scratch = Scratch::new();
    lists_and_reconciles_both(&format!("sqlite:{}", scratch.file("old.db"))).await;
}

#[tokio::test]
async fn listing_and_the_reconciler_cover_redis_and_postgres() {
    let server = Redis::start("");
    lists_and_reconciles_both(&server.url()).await;
}

#[tokio::test]
async fn a_check_names_the_store_that_warns_or_fails() {
    let (redis, url) = (Redis::start(""), Postgres::shared().database().await);
    let old = BoxStore::connect(&redis.url()).await.unwrap();
    let new = BoxStore::connect(&url).await.unwrap();
    let mut expected = Vec::new();
    for (name, store) in [("old", &old), ("new", &new)] {
        // Neither server of these tests syncs to a disk.
        let health = store.check().await.unwrap();
        assert!(!health.warnings().is_empty());
        expected.extend(health.warnings().iter().map(|it| format!("the {name} store: {it}")));
    }
    let stages = STAGES.map(|stage| stage(old.clone(), new.clone()));
    for moving in &stages {
        assert_eq!(moving.check().await.unwrap().warnings(), expected);
    }
    let assert_fails_in = async |name| {
        for moving in &stages {
            let error = moving.check().await.unwrap_err().to_string();
            assert!(error.contains(name), "{error}");
        }
    };
    redis.ask::<()>("CONFIG SET maxmemory 1");
    assert_fails_in("the old store").await;
    redis.ask::<()>("CONFIG SET maxmemory 0");
    execute(&url, "ALTER TABLE idempotency_records RENAME TO gone").await;
    assert_fails_in("the new store").await;
}

/// The key says whether the handler writes its order by `step` or by `commit`. A macro, because the two
/// databases differ only in their types.
macro_rules! ordering {
    ($moving:expr, $store:ident, $pool:ident) => {{
        let (store, pool) = ($store.clone(), $pool.clone());
        App::new(tracking($moving), move |_, request: Request| {
            let (store, pool) = (store.clone(), pool.clone());
            let attempt = request.extensions().get::<Attempt>().unwrap().clone();
            async move {
                let mut transaction = pool.begin().await.unwrap();
                let insert = sqlx::query("INSERT INTO orders VALUES (1)");
                if attempt.key().starts_with(b"commit") {
                    insert.execute(&mut *transaction).await.unwrap();
                    return match store.commit(transaction, &attempt, "1".into_response()).await {
                        Err(error @ CommitError::ClaimLost) => {
                            (StatusCode::BAD_GATEWAY, error.to_string()).into_response()
                        }
                        response => response.unwrap().into_response(),
                    };
                }
                let order = store.step(&attempt, "order", |pending: PendingStep<u8>| async move {
                    insert.execute(&mut *transaction).await?;
                    let statement = pending.statement(&1);
                    let save = sqlx::query(AssertSqlSafe(statement.sql()));
                    // Even a handler that ignores this error must not commit its row.
                    _ = save.bind(statement.parameter()).execute(&mut *transaction).await;
                    transaction.commit().await
                });
                match order.await {
                    Ok(order) => order.to_string().into_response(),
                    Err(error) => (StatusCode::BAD_GATEWAY, error.to_string()).into_response(),
                }
            }
        })
    }};
}

#[tokio::test]
async fn a_handlers_transaction_commits_only_beside_its_record() {
    let (scratch, url) = (Scratch::new(), Postgres::shared().database().await);
    let old = SqliteStore::open(scratch.file("shop.db")).await.unwrap();
    let new = PostgresStore::connect(&url).await.unwrap();
    let (old_pool, new_pool) = (pool(&scratch).await, PgPool::connect(&url).await.unwrap());
    let (create, select) = ("CREATE TABLE orders (id integer)", "SELECT id FROM orders");
    raw_sql(create).execute(&old_pool).await.unwrap();
    raw_sql(create).execute(&new_pool).await.unwrap();
    let orders = async || {
        let in_old = raw_sql(select).fetch_all(&old_pool).await.unwrap().len();
        (in_old, raw_sql(select).fetch_all(&new_pool).await.unwrap().len())
    };
    let prepare = || MovingStore::prepare(old.clone(), new.clone());
    let switch = || MovingStore::switch(old.clone(), new.clone());

    let apart = [ordering!(prepare(), new, new_pool), ordering!(switch(), old, old_pool)];
    let beside = [ordering!(prepare(), old, old_pool), ordering!(switch(), new, new_pool)];
    let keys = |index| ["commit", "step"].map(|way| format!("{way}-{index}"));
    for (index, app) in apart.iter().enumerate() {
        for key in keys(index) {
            assert_eq!(app.send(post(&key)).await.says("record is in another store").status, 502);
        }
    }
    assert_eq!(orders().await, (0, 0));

    // No key is left held.
    for (index, app) in beside.iter().enumerate() {
        for key in keys(index) {
            app.send(post(&key)).await.is("200 1");
            apart[index].send(post(&key)).await.is("200 1 (replay)");
        }
    }
    assert_eq!(orders().await, (2, 2));
}
