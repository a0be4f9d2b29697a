//! Released schemas, and the index of unfinished records.

use futures_util::future::join_all;
use sqlx::{AssertSqlSafe, raw_sql};
use tower_idempotency::{
    IdempotencyLayer, IdempotencyStore, PostgresStore, SqliteStore, Workspace,
    store::{ClaimOutcome, StoreErrorKind::Misconfigured, StoredResponse},
};

use super::tracked;
use crate::{
    harness::{sqlite_shop::pool, *},
    support::*,
};

const POSTGRES_1: &str = include_str!("../formats/postgres-1.sql");

async fn assert_resumes_but_cannot_track(store: impl IdempotencyStore) {
    let refused = store.claim(&tracked(claim("tracked"))).await.unwrap_err();
    assert_names_cause(refused, Misconfigured, "migration_sql");

    let first = claim(&fastrand::u64(..).to_string());
    assert_eq!(store.claim(&first).await.unwrap(), ClaimOutcome::granted(1));
    store.abandon(&first).await.unwrap();
    let seen = store.inspect(first.id()).await.unwrap().unwrap();
    assert!(store.resume(&first, &seen).await.unwrap().applied());

    let builder = IdempotencyLayer::builder(store, Workspace::single()).track_unfinished(MONTH);
    assert!(builder.build().err().unwrap().to_string().contains("migration_sql"));
}

#[tokio::test]
async fn a_released_postgres_schema_tracks_once_it_is_migrated() {
    let url = Postgres::shared().database().await;
    let builder = PostgresStore::builder().create_schema(false);
    let connect = async || builder.clone().connect(&url).await.unwrap();
    execute(&url, POSTGRES_1).await;
    assert_resumes_but_cannot_track(connect().await).await;

    execute(&url, &builder.migration_sql().unwrap()).await;
    connect().await.check_tracking().unwrap();

    execute(&url, "DROP FUNCTION idempotency_records_track, idempotency_records_untrack").await;
    connect().await.check_steps().unwrap();
    assert_resumes_but_cannot_track(connect().await).await;
    PostgresStore::connect(&url).await.unwrap().check_tracking().unwrap();
}

#[tokio::test]
async fn a_table_does_not_pass_for_migrated_because_another_on_the_path_is() {
    let sql = PostgresStore::builder().migration_sql().unwrap();
    let (steps, _) = sql.split_once("-- Addition 3").unwrap();
    for additions in [steps, ""] {
        let url = Postgres::shared().database().await;
        PostgresStore::connect(&url).await.unwrap();
        let released = format!("CREATE SCHEMA own; SET search_path = own; {POSTGRES_1}{additions}");
        execute(&url, &released).await;
        let url = format!("{url}?options[search_path]=own,public");

        let unchanged = PostgresStore::builder().create_schema(false).connect(&url).await;
        assert_resumes_but_cannot_track(unchanged.unwrap()).await;
        let store = PostgresStore::connect(&url).await.unwrap();
        assert_eq!(store.claim(&tracked(claim("k"))).await.unwrap(), ClaimOutcome::granted(1));
    }
}

#[tokio::test]
async fn a_released_sqlite_schema_tracks_once_it_is_migrated() {
    let scratch = Scratch::new();
    let (pool, builder) = (pool(&scratch).await, SqliteStore::builder().create_schema(false));
    let open = async || builder.clone().with_pool(pool.clone()).await.unwrap();
    raw_sql(include_str!("../formats/sqlite-1.sql")).execute(&pool).await.unwrap();
    assert_resumes_but_cannot_track(open().await).await;

    raw_sql(AssertSqlSafe(builder.migration_sql().unwrap())).execute(&pool).await.unwrap();
    open().await.check_tracking().unwrap();
}

/// Leaves one record of fifty unfinished, and finds that a listing reads them all.
async fn fill(store: &impl IdempotencyStore) {
    let write = async |number: usize| {
        let claim = claim(&number.to_string());
        store.claim(&claim).await.unwrap();
        if number > 0 {
            store.complete(&claim, &StoredResponse::from_bytes("x")).await.unwrap();
        }
    };
    join_all((0..50).map(write)).await;
    assert_eq!(store.unfinished(None, 100).await.unwrap().scanned(), 50);
}

async fn until_only_unfinished_are_read(store: &impl IdempotencyStore, count: usize) {
    let listing = async || {
        let page = store.unfinished(None, 100).await.unwrap();
        assert_eq!(page.records().len(), count);
        (page.scanned() == count as u64).then_some(())
    };
    eventually("the index", listing).await;
}

#[tokio::test]
async fn postgres_builds_its_index_for_tracking_and_serves_meanwhile() {
    let url = Postgres::shared().database().await;
    execute(&url, "CREATE SCHEMA own").await;
    let store = PostgresStore::builder().table("own.keys").connect(&url).await.unwrap();
    fill(&store).await;
    // It fails, and leaves what a build that was cut off does.
    let broken = "CREATE UNIQUE INDEX CONCURRENTLY keys_unfinished ON own.keys (attempt)";
    raw_sql(broken).execute(&sqlx::PgPool::connect(&url).await.unwrap()).await.unwrap_err();

    let mut writing = hold(&url, "LOCK own.keys IN ROW EXCLUSIVE MODE").await;
    store.claim(&tracked(claim("first"))).await.unwrap();
    let waiting = "SELECT FROM pg_stat_activity WHERE datname = current_database()
        AND wait_event_type = 'Lock' AND query LIKE '%INDEX CONCURRENTLY%'";
    until_rows(&url, waiting, 1).await;
    store.claim(&tracked(claim("second"))).await.unwrap();
    raw_sql("COMMIT").execute(&mut writing).await.unwrap();
    until_only_unfinished_are_read(&store, 3).await;
    assert_eq!(rows(&url, "SELECT FROM pg_indexes WHERE tablename = 'keys'").await, 3);
}

#[tokio::test]
async fn the_index_in_the_migrations_comment_is_used() {
    let url = Postgres::shared().database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    fill(&store).await;
    let sql = PostgresStore::builder().migration_sql().unwrap();
    let line = sql.lines().find(|line| line.contains("CONCURRENTLY")).unwrap();
    execute(&url, line.strip_prefix("--").unwrap()).await;
    until_only_unfinished_are_read(&store, 1).await;
}

#[tokio::test]
async fn sqlite_builds_its_index_for_tracking() {
    let scratch = Scratch::new();
    let store = SqliteStore::builder().table("keys").open(scratch.file("store.db")).await.unwrap();
    fill(&store).await;
    store.claim(&tracked(claim("first"))).await.unwrap();
    until_only_unfinished_are_read(&store, 2).await;
}
