use futures_util::future::join_all;
use sqlx::{SqlitePool, sqlite::SqliteConnectOptions};
use tower_idempotency::{
    IdempotencyStore, SqliteStore,
    store::{ClaimOutcome, StoreErrorKind::Misconfigured},
};

use crate::{harness::*, support::*};

async fn pool(file: &str, sql: &'static str) -> SqlitePool {
    let options = SqliteConnectOptions::new().filename(file).create_if_missing(true);
    let pool = SqlitePool::connect_with(options).await.unwrap();
    sqlx::raw_sql(sql).execute(&pool).await.unwrap();
    pool
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_in_several_processes_never_find_the_database_locked() {
    let scratch = Scratch::new();
    let store = format!("sqlite:{}", scratch.file("store.db"));
    let instances = [(); 3].map(|()| Example::start("messages", &["--store", &store]));
    let callers = instances.iter().cycle().take(12).enumerate().map(async |(caller, instance)| {
        for n in 0..40 {
            let reply = instance.send(sms(&format!("{caller}-{n}"), "+15005550006")).await;
            assert_eq!(reply.status, 202, "{reply:?}");
        }
    });
    join_all(callers).await;
    for instance in &instances {
        assert_eq!(instance.runs().len(), 160);
        assert!(!instance.process.output().contains("locked"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn many_stores_create_one_file_at_once() {
    let scratch = Scratch::new();
    for store in join_all((0..16).map(|_| SqliteStore::open(scratch.file("store.db")))).await {
        store.unwrap().claim(&claim("k")).await.unwrap();
    }
}

#[tokio::test]
async fn a_call_waits_for_the_applications_write_lock() {
    let scratch = Scratch::new();
    let pool = pool(&scratch.file("app.db"), "PRAGMA journal_mode = WAL").await;
    let store = SqliteStore::builder().table("order").with_pool(pool.clone()).await.unwrap();
    let (lock, claim) = (pool.begin_with("BEGIN IMMEDIATE").await.unwrap(), claim("k"));
    let unlock = async {
        tokio::time::sleep(SECOND / 2).await;
        lock.commit().await.unwrap();
    };
    assert_eq!(tokio::join!(store.claim(&claim), unlock).0.unwrap(), ClaimOutcome::granted(1));
    assert_eq!(sqlx::raw_sql("SELECT id FROM \"order\"").fetch_all(&pool).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_bad_file_names_its_cause() {
    let scratch = Scratch::new();
    std::fs::write(scratch.file("notes.txt"), "not a database, and not to be lost").unwrap();
    pool(
        &scratch.file("later.db"),
        "CREATE TABLE idempotency_records_version AS SELECT 2 AS version",
    )
    .await;
    for (path, cause) in [
        (scratch.file("absent/store.db"), "absent/store.db"),
        (scratch.file("notes.txt"), "not a database"),
        (scratch.file("later.db"), "version 2"),
        (":memory:".into(), "not a local file"),
        (String::new(), "not a local file"),
    ] {
        assert_names_cause(SqliteStore::open(path).await.unwrap_err(), Misconfigured, cause);
    }
    assert!(std::fs::read_to_string(scratch.file("notes.txt")).unwrap().ends_with("lost"));
}

#[tokio::test]
async fn version_1_of_the_schema_opens_and_its_expired_rows_are_deleted() {
    let scratch = Scratch::new();
    let pool = pool(&scratch.file("store.db"), include_str!("../formats/sqlite-1.sql")).await;
    let backlog = "
        WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 2500)
        INSERT INTO idempotency_records SELECT randomblob(16), x'', NULL, 1, 0, 0, NULL FROM numbers";
    sqlx::raw_sql(backlog).execute(&pool).await.unwrap();

    let store = SqliteStore::open(scratch.file("store.db")).await.unwrap();
    let rows = || {
        sqlx::query_scalar::<_, i64>("SELECT count(*) FROM idempotency_records").fetch_one(&pool)
    };
    eventually("the sweep", async || (rows().await.unwrap() <= 3).then_some(())).await;
    assert_holds_samples(&store).await;
}
