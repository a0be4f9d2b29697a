//! The tracked record of `formats/`.

use std::time::{Duration, UNIX_EPOCH};

use sqlx::raw_sql;
use tower_idempotency::{
    IdempotencyStore, PostgresStore, RedisStore, SqliteStore,
    admin::Admin,
    store::{Claim, ClaimOutcome, RecordId, StoredResponse},
};

use super::{assert_expires_in, tracked};
use crate::{
    harness::{sqlite_shop::pool, *},
    support::DAY,
};

async fn assert_holds_the_tracked_sample(store: impl IdempotencyStore + Clone) {
    let (id, other) = (RecordId::from_bytes([4; 16]), claim(""));
    let seen = store.inspect(&id).await.unwrap().unwrap();
    let label = Admin::new(store.clone()).label(&seen).unwrap().unwrap();
    assert_eq!(
        (label.workspace(), label.key(), label.operation()),
        (Some("acme"), Some("k"), "POST /")
    );
    assert_eq!(label.started_at(), UNIX_EPOCH + Duration::from_secs(1_700_000_000));

    let retry = tracked(Claim::new(id, *other.fingerprint(), *other.owner()));
    let granted = ClaimOutcome::granted_with_steps(2, retry.label().cloned());
    assert_eq!(store.claim(&retry).await.unwrap(), granted);
    assert!(store.complete(&retry, &StoredResponse::from_bytes("x")).await.unwrap().applied());
    assert_expires_in(&store.inspect(&id).await.unwrap().unwrap(), DAY);
}

#[tokio::test]
async fn on_redis() {
    let server = Redis::start("");
    let line = include_str!("../formats/redis-tracked-1.txt").lines().nth(1).unwrap();
    let (key, value) = line.split_once(' ').unwrap();
    let value = hex::decode(value.replace(' ', "")).unwrap();
    redis::cmd("SET").arg((key, value, "EX", 2_592_000)).exec(&mut server.connection()).unwrap();
    assert_holds_the_tracked_sample(RedisStore::connect(&server.url()).await.unwrap()).await;
}

#[tokio::test]
async fn on_postgres() {
    let url = Postgres::shared().database().await;
    execute(&url, include_str!("../formats/postgres-1.sql")).await;
    execute(&url, include_str!("../formats/postgres-tracked.sql")).await;
    let store = PostgresStore::builder().create_schema(false).connect(&url).await.unwrap();
    assert_holds_the_tracked_sample(store).await;
}

#[tokio::test]
async fn on_sqlite() {
    let scratch = Scratch::new();
    for sql in [
        include_str!("../formats/sqlite-1.sql"),
        include_str!("../formats/sqlite-1-steps.sql"),
        include_str!("../formats/sqlite-1-tracked.sql"),
    ] {
        raw_sql(sql).execute(&pool(&scratch).await).await.unwrap();
    }
    assert_holds_the_tracked_sample(SqliteStore::open(scratch.file("shop.db")).await.unwrap())
        .await;
}
