//! How many connections the PostgreSQL store opens, and for how long.

use sqlx::postgres::PgPoolOptions;
use tower_idempotency::{IdempotencyStore, PostgresStore};

use crate::{harness::*, support::*};

/// A serverless database may not sleep while one is open.
#[tokio::test]
async fn connections_that_no_call_needs_are_closed() {
    let url = Postgres::shared().database().await;
    let pool = PgPoolOptions::new().idle_timeout(SECOND / 5).connect(&url).await.unwrap();
    let store = PostgresStore::builder().sweep_interval(DAY).with_pool(pool).await.unwrap();
    store.renew(&claim("k")).await.unwrap();
    let others = "SELECT FROM pg_stat_activity WHERE datname = current_database()
        AND backend_type = 'client backend' AND pid <> pg_backend_pid()";
    until_rows(&url, others, 0).await;
    store.renew(&claim("k")).await.unwrap();
}

/// As a pooler does whose server is down.
#[tokio::test]
async fn a_server_that_hangs_up_on_each_call_causes_no_storm() {
    let server = Postgres::shared();
    let (url, proxy) = (server.database().await, Proxy::start(server.port()));
    let store = PostgresStore::connect(&server.behind(&proxy, &url)).await.unwrap();
    let hang_up = "CREATE FUNCTION hang_up() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(60); END';
        CREATE TRIGGER hang_up BEFORE INSERT ON idempotency_records EXECUTE FUNCTION hang_up()";
    execute(&url, hang_up).await;

    let before = proxy.connections();
    store.claim(&claim("k")).await.unwrap_err();
    let opened = proxy.connections() - before;
    assert!(opened <= 8, "{opened} connections");
}
