//! Steps in a file that a release without them made, and still uses.

use axum::extract::Request;
use http::StatusCode;
use sqlx::{AssertSqlSafe, SqlitePool, raw_sql, sqlite::SqlitePoolOptions};
use tower_idempotency::{
    Attempt, IdempotencyStore, SqliteStore,
    store::{Claim, ClaimOutcome, RecordId, StoredSteps},
};

use crate::{
    harness::{sqlite_shop::pool, *},
    support::*,
};

const VERSION_1: &str = include_str!("../formats/sqlite-1.sql");

// The statements of the first release. `?1` is the id, and `?2` the owner.
const CLAIM: &str = "
    INSERT INTO idempotency_records (id, owner, fingerprint, attempt, expires_at, lease_until)
    VALUES (?1, ?2, ?3, 1, NOW + 86400000, NOW + 600000)
    ON CONFLICT (id) DO UPDATE SET
        attempt = iif(EXPIRED, 1, min(attempt + (owner IS NOT ?2), 2147483647)),
        expires_at = iif(EXPIRED, excluded.expires_at, expires_at),
        lease_until = excluded.lease_until, owner = ?2, fingerprint = ?3, response = NULL
    WHERE EXPIRED OR response IS NULL AND (owner IS ?2 OR lease_until <= NOW AND fingerprint = ?3)";
const ABANDON: &str = "UPDATE idempotency_records SET owner = NULL, lease_until = 0
    WHERE id = ?1 AND owner = ?2 AND response IS NULL";
const COMPLETE: &str = "UPDATE idempotency_records
    SET response = coalesce(response, x'0103'), lease_until = 0,
        expires_at = iif(response IS NULL AND expires_at <= NOW, NOW + 600000, expires_at)
    WHERE id = ?1 AND owner = ?2";
const FORGET: &str = "DELETE FROM idempotency_records WHERE id = ?1";
const SWEEP: &str = "DELETE FROM idempotency_records WHERE rowid IN (
    SELECT rowid FROM idempotency_records WHERE EXPIRED ORDER BY expires_at LIMIT 1000)";

/// Stands for the passing of a day.
const EXPIRE: &str = "UPDATE idempotency_records SET expires_at = 1, lease_until = 0 WHERE id = ?1";

async fn released(pool: &SqlitePool, claim: &Claim, statements: &[&str]) {
    for sql in statements {
        let sql = sql
            .replace("EXPIRED", "(expires_at <= NOW AND lease_until <= NOW)")
            .replace("NOW", "CAST(unixepoch('subsec') * 1000 AS INTEGER)");
        let query = sqlx::query(AssertSqlSafe(&*sql))
            .bind(&claim.id().as_bytes()[..])
            .bind(&claim.owner().as_bytes()[..])
            .bind(&claim.fingerprint().as_bytes()[..]);
        let changed = query.execute(pool).await.unwrap().rows_affected();
        // The store's own sweep may come first.
        assert!(changed == 1 || sql.contains("rowid"), "{sql}");
    }
}

/// Fails after a step, and answers with the run that took it.
fn app(store: &SqliteStore) -> App {
    App::new(layer(store.clone()), async |run, request: Request| {
        let attempt = request.extensions().get::<Attempt>().unwrap().clone();
        let ran = attempt.step("charge", async |_| Ok::<_, StatusCode>(run)).await.unwrap();
        (StatusCode::BAD_GATEWAY, format!("{ran} {}", attempt.record_id()))
    })
}

async fn send(app: &App, key: &str) -> (usize, RecordId) {
    let reply = app.send(post(key)).await;
    let (ran, id) = reply.text().split_once(' ').unwrap();
    (ran.parse().unwrap(), id.parse().unwrap())
}

#[tokio::test]
async fn the_released_statements_keep_steps_with_their_record_and_no_longer() {
    let scratch = Scratch::new();
    let options = pool(&scratch).await.connect_options().as_ref().clone();
    let old = SqlitePoolOptions::new().max_connections(1).connect_with(options).await.unwrap();
    raw_sql("PRAGMA journal_mode = WAL").execute(&old).await.unwrap();
    raw_sql(VERSION_1).execute(&old).await.unwrap();
    // Its connection has them prepared from before the addition.
    released(&old, &claim("early"), &[CLAIM, ABANDON, CLAIM, COMPLETE, FORGET, SWEEP]).await;

    let store = SqliteStore::open(scratch.file("shop.db")).await.unwrap();
    let app = app(&store);
    let cases: [(&[&str], bool); 5] = [
        (&[CLAIM, CLAIM], true),
        (&[EXPIRE, CLAIM], false),
        (&[CLAIM, COMPLETE, EXPIRE, CLAIM], false),
        (&[FORGET, CLAIM], false),
        (&[EXPIRE, SWEEP, CLAIM], false),
    ];
    for (key, (statements, is_resumed)) in cases.into_iter().enumerate() {
        let (first, id) = send(&app, &key.to_string()).await;
        let record = store.lookup(&id).await.unwrap().unwrap();
        let claim = Claim::new(id, *record.fingerprint(), *claim("").owner());
        released(&old, &claim, &[statements, &[ABANDON]].concat()).await;
        let (second, _) = send(&app, &key.to_string()).await;
        assert_eq!(second == first, is_resumed, "{statements:?}");
    }
    let version = sqlx::query_scalar::<_, i32>("SELECT version FROM idempotency_records_version");
    assert_eq!(version.fetch_all(&old).await.unwrap(), [1]);
}

#[tokio::test]
async fn steps_do_not_outlive_a_dropped_table() {
    let scratch = Scratch::new();
    let open = async || SqliteStore::open(scratch.file("shop.db")).await.unwrap();
    let (_, id) = send(&app(&open().await), "k").await;
    raw_sql("DROP TABLE idempotency_records").execute(&pool(&scratch).await).await.unwrap();

    let (store, other) = (open().await, claim(""));
    store.claim(&Claim::new(id, *other.fingerprint(), *other.owner())).await.unwrap();
    assert_eq!(store.lookup(&id).await.unwrap().unwrap().steps(), None);
}

#[tokio::test]
async fn the_sample_with_steps_opens() {
    let scratch = Scratch::new();
    for sql in [VERSION_1, include_str!("../formats/sqlite-1-steps.sql")] {
        raw_sql(sql).execute(&pool(&scratch).await).await.unwrap();
    }
    let (store, other) = (SqliteStore::open(scratch.file("shop.db")).await.unwrap(), claim(""));
    let claim = Claim::new(RecordId::from_bytes([3; 16]), *other.fingerprint(), *other.owner());
    let steps = Some(StoredSteps::from_bytes(&b"\x01\x01\x06charge\x0242"[..]));
    assert_eq!(store.claim(&claim).await.unwrap(), ClaimOutcome::granted_with_steps(3, steps));
}

#[tokio::test]
async fn a_file_at_its_limit_still_opens_and_keeps_the_limit() {
    let scratch = Scratch::new();
    raw_sql(VERSION_1).execute(&pool(&scratch).await).await.unwrap();
    let store = SqliteStore::builder().max_bytes(1).open(scratch.file("shop.db")).await.unwrap();
    assert_holds_samples(&store).await;
    let (claim, large) =
        (claim("k"), tower_idempotency::store::StoredResponse::from_bytes(vec![1; 10_000]));
    store.claim(&claim).await.unwrap();
    store.complete(&claim, &large).await.unwrap_err();
}

/// Without a write-ahead log it is the journal's removal that commits, and `FULL` does not sync that.
#[tokio::test]
async fn a_pool_with_a_rollback_journal_gets_durable_commits() {
    let scratch = Scratch::new();
    let pool = pool(&scratch).await;
    let store = SqliteStore::builder().with_pool(pool.clone()).await.unwrap();
    let watch = "CREATE TABLE seen (level);
        CREATE TRIGGER watch AFTER INSERT ON idempotency_records
        BEGIN INSERT INTO seen SELECT synchronous FROM pragma_synchronous; END";
    raw_sql(watch).execute(&pool).await.unwrap();
    store.claim(&claim("k")).await.unwrap();
    let extra = sqlx::query_scalar::<_, bool>("SELECT level = 3 FROM seen");
    assert!(extra.fetch_one(&pool).await.unwrap());
}
