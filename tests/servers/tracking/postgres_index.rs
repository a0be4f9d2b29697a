//! PostgreSQL's index of unfinished records: its name, its build and its use in a backlog.

use sqlx::{AssertSqlSafe, PgPool, raw_sql};
use tower_idempotency::{IdempotencyStore, PostgresStore};

use super::tracked;
use crate::{harness::*, support::*};

const BACKLOG: i64 = 10_000;
const BY_RELEASED_COMMENT: &str =
    "CREATE INDEX CONCURRENTLY ON idempotency_records (id) WHERE num_nulls(response) = 1";
const VALID: &str = "SELECT FROM pg_index WHERE indpred IS NOT NULL AND indisvalid";

/// The rows that a whole listing reads, by the server's own count.
async fn reads_of_a_listing(url: &str) -> i64 {
    let (store, mut cursor, mut found) = (PostgresStore::connect(url).await.unwrap(), None, 0);
    loop {
        let page = store.unfinished(cursor.as_deref(), 200).await.unwrap();
        found += page.records().len() as i64;
        let Some(next) = page.next() else { break };
        cursor = Some(next.to_owned());
    }
    assert_eq!(found, BACKLOG);
    drop(store);
    // A session reports its counts as it ends.
    let others = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE datname = current_database() AND pid <> pg_backend_pid()";
    until_rows(url, others, 0).await;
    let reads = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables
        WHERE relname = 'idempotency_records'";
    sqlx::query_scalar(reads).fetch_one(&PgPool::connect(url).await.unwrap()).await.unwrap()
}

#[tokio::test]
async fn a_page_of_a_backlog_does_not_read_the_rest() {
    for statistics in ["", "ANALYZE idempotency_records"] {
        let url = Postgres::shared().database().await;
        PostgresStore::connect(&url).await.unwrap();
        execute(&url, BY_RELEASED_COMMENT).await;
        let lapse = format!(
            "ALTER TABLE idempotency_records SET (autovacuum_enabled = off);
            INSERT INTO idempotency_records (expires_at, lease_until, attempt, id, fingerprint)
            SELECT now() + '1 day', now(), 1, id, id || id
            FROM generate_series(1, {BACKLOG}) n, decode(md5(n::text), 'hex') id; {statistics}"
        );
        execute(&url, &lapse).await;
        let reads = reads_of_a_listing(&url).await;
        assert!((BACKLOG..3 * BACKLOG).contains(&reads), "{reads} rows read; {statistics}");
    }
}

#[tokio::test]
async fn the_migrations_comment_gives_the_index_the_stores_name() {
    let url = Postgres::shared().database().await;
    execute(&url, "CREATE SCHEMA own").await;
    let builder = PostgresStore::builder().table("own.keys");
    let sql = builder.schema_sql().unwrap();
    execute(&url, &sql).await;
    execute(&url, &sql.lines().find(|line| line.contains("CONCURRENTLY")).unwrap()[2..]).await;
    execute(&url, "DROP INDEX own.keys_unfinished").await;
    assert_eq!(rows(&url, VALID).await, 0);
}

#[tokio::test]
async fn an_index_that_a_release_made_is_not_built_again() {
    for name in ["ON", "idempotency_records_unfinished ON"] {
        let url = Postgres::shared().database().await;
        let store = PostgresStore::connect(&url).await.unwrap();
        execute(&url, &BY_RELEASED_COMMENT.replace(" ON ", &format!(" {name} "))).await;
        // A build would wait for this, and so show.
        let _writing = hold(&url, "LOCK idempotency_records IN ROW EXCLUSIVE MODE").await;
        let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
        store.claim(&claim("untracked")).await.unwrap();
        let before = tasks();
        store.claim(&tracked(claim("tracked"))).await.unwrap();
        eventually("the search for an index", async || (tasks() <= before).then_some(())).await;
        assert_eq!(rows(&url, "SELECT FROM pg_index WHERE indpred IS NOT NULL").await, 1);
    }
}

/// A database whose new sessions have a timeout, and a transaction that a build must wait for.
async fn impatient() -> (String, PostgresStore, sqlx::PgConnection) {
    let url = Postgres::shared().database().await;
    PostgresStore::connect(&url).await.unwrap();
    let writing = hold(&url, "LOCK idempotency_records IN ROW EXCLUSIVE MODE").await;
    let database = url.rsplit('/').next().unwrap();
    execute(&url, &format!("ALTER ROLE app IN DATABASE {database} SET statement_timeout = '2s'"))
        .await;
    (url.clone(), PostgresStore::connect(&url).await.unwrap(), writing)
}

#[tokio::test]
async fn a_build_outlasts_the_roles_timeout() {
    let (url, store, writing) = impatient().await;
    store.claim(&tracked(claim("first"))).await.unwrap();
    let overdue =
        "SELECT FROM pg_stat_activity WHERE datname = current_database() AND state = 'active'
        AND query LIKE 'CREATE INDEX%' AND query_start < now() - interval '3s'";
    until_rows(&url, overdue, 1).await;
    assert!(!store.check().await.unwrap().warnings().concat().contains("index"));
    drop(writing);
    until_rows(&url, VALID, 1).await;
}

#[tokio::test]
async fn check_says_how_to_mend_a_build_that_was_cut_off() {
    let (url, store, writing) = impatient().await;
    let pool = PgPool::connect(&url).await.unwrap();
    raw_sql(BY_RELEASED_COMMENT).execute(&pool).await.unwrap_err();
    drop(writing);
    let warning = async || {
        let health = store.check().await.unwrap();
        health.warnings().iter().find(|warning| warning.contains("index")).cloned()
    };
    let advice = warning().await.unwrap();
    let mut session = pool.acquire().await.unwrap();
    raw_sql("SET statement_timeout = 0").execute(&mut *session).await.unwrap();
    for statement in advice.split_once("run ").unwrap().1.split(", and then ") {
        raw_sql(AssertSqlSafe(statement)).execute(&mut *session).await.unwrap();
    }
    assert_eq!((warning().await, rows(&url, VALID).await), (None, 1));
}
