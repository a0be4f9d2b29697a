use std::time::Duration;

use futures_util::future::join_all;
use sqlx::{PgPool, postgres::PgPoolOptions};
use tokio::time::sleep;
use tower_idempotency::{
    IdempotencyLayer, IdempotencyStore, PostgresStore, Workspace,
    store::{ClaimOutcome, StoreErrorKind::*},
};

use crate::{harness::*, support::*};

async fn count(pool: &PgPool, sql: &'static str) -> i64 {
    sqlx::query_scalar(sql).fetch_one(pool).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_recovers_from_a_crash_under_load() {
    let mut server = Postgres::start(Scratch::new(), &[]);
    let store = PostgresStore::connect(&server.url("postgres")).await.unwrap();
    let load = Load::start(store.clone()).await;
    server.restart();
    load.progress().await;

    server.crash();
    let quick = IdempotencyLayer::builder(store, Workspace::single()).store_timeout(SECOND / 4);
    let app = App::counting(quick.build().unwrap());
    app.send(post("during the outage")).await.is("503 store_unavailable");
    assert_eq!(app.runs(), 0);
    server.restart();
    load.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn load_through_pgbouncer_runs_each_key_once() {
    let store = PostgresStore::connect(&PgBouncer::database().await).await.unwrap();
    Load::start(store).await.finish().await;
}

#[tokio::test]
async fn statements_are_prepared_on_a_direct_connection() {
    let url = Postgres::shared().database().await;
    let pool = PgPoolOptions::new().max_connections(1).connect(&url).await.unwrap();
    PostgresStore::builder()
        .with_pool(pool.clone())
        .await
        .unwrap()
        .claim(&claim("k"))
        .await
        .unwrap();
    let prepared =
        "SELECT count(*) FROM pg_prepared_statements WHERE statement ~ '^SELECT . FROM .*_claim'";
    assert_eq!(count(&pool, prepared).await, 1);
}

#[tokio::test]
async fn handlers_that_exhaust_the_pool_do_not_starve_renewals() {
    let url = Postgres::shared().database().await;
    let pool = PgPoolOptions::new().max_connections(2).connect(&url).await.unwrap();
    let store = PostgresStore::builder().with_pool(pool.clone()).await.unwrap();
    let lease = 3 * SECOND;
    let layer = IdempotencyLayer::builder(store, Workspace::single()).lease(lease);
    let (busy, gate) = App::gated(layer.build().unwrap());
    let other = App::counting(crate::support::layer(PostgresStore::connect(&url).await.unwrap()));

    let first = busy.start(post("k")).await;
    // That both can be taken shows that the store holds none while a handler runs.
    let held = (pool.acquire().await.unwrap(), pool.acquire().await.unwrap());
    for _ in 0..9 {
        sleep(lease / 3).await;
        other.send(post("k")).await.is("409 in_flight");
    }
    drop(held);
    gate.open();
    first.await.unwrap().is("200 run 1");
    settled(|| other.send(post("k"))).await.is("200 run 1 (replay)");
}

#[tokio::test(flavor = "multi_thread")]
async fn many_instances_create_the_schema_at_once() {
    for url in [Postgres::shared().database().await, PgBouncer::database().await] {
        let stores = join_all((0..16).map(|_| PostgresStore::connect(&url))).await;
        let mut granted = 0;
        for store in stores {
            let outcome = store.unwrap().claim(&claim("k")).await.unwrap();
            granted += usize::from(outcome == ClaimOutcome::granted(1));
        }
        assert_eq!(granted, 1);
    }
}

#[tokio::test]
async fn a_role_without_ddl_rights_runs_on_the_plain_sql() {
    let admin = Postgres::shared().database().await;
    let role = format!("role_{:x}", fastrand::u64(..));
    let url = admin.replace("app:", &format!("{role}:"));
    let builder = PostgresStore::builder().table("billing.order");
    let setup = format!(
        "CREATE ROLE {role} LOGIN PASSWORD 'hunter2'; CREATE SCHEMA billing;
         GRANT USAGE ON SCHEMA billing TO {role}"
    );
    execute(&admin, &setup).await;

    let denied = builder.clone().connect(&url).await.unwrap_err();
    assert_names_cause(denied, Misconfigured, "cannot create the table billing.order");
    let missing = builder.clone().create_schema(false).connect(&admin).await.unwrap_err();
    assert_names_cause(missing, Misconfigured, "does not exist");

    execute(&admin, &builder.schema_sql().unwrap()).await;
    let ungranted = builder.clone().connect(&url).await.unwrap_err();
    assert_names_cause(ungranted, Misconfigured, "needs SELECT, INSERT");
    let grant = "GRANT SELECT, INSERT, UPDATE, DELETE ON billing.order, billing.order_leases TO";
    execute(&admin, &format!("{grant} {role}")).await;
    let store = builder.connect(&url).await.unwrap();
    assert_eq!(tower_idempotency::store::testing::broken_rules(store).await, [""; 0]);
}

#[tokio::test]
async fn a_bad_setup_names_its_cause_and_not_the_password() {
    let url = Postgres::shared().database().await;
    let closed = format!("postgres://app:hunter2@127.0.0.1:{}/db", free_port());
    for (bad, kind, cause) in [
        (url.replace("hunter2", "hunter3"), Misconfigured, "password authentication failed"),
        (url.clone() + "_other", Misconfigured, "does not exist"),
        (url.replace("postgres://", "mysql://"), Misconfigured, "must start with postgres://"),
        (url.replace("hunter2", "1/hunter2"), Misconfigured, "percent-encoded"),
        (url.clone() + "?sslmode=perhaps", Misconfigured, "URL is invalid"),
        (closed, Unavailable, "refused"),
    ] {
        assert_names_cause(PostgresStore::connect(&bad).await.unwrap_err(), kind, cause);
    }

    let store = PostgresStore::connect(&url).await.unwrap();
    execute(&url, "DROP TABLE idempotency_records").await;
    let dropped = store.claim(&claim("k")).await.unwrap_err();
    assert_names_cause(dropped, Misconfigured, "\"idempotency_records\" does not exist");
    PostgresStore::connect(&url).await.unwrap().claim(&claim("k")).await.unwrap();

    let later = "CREATE OR REPLACE FUNCTION idempotency_records_version() RETURNS integer RETURN 2";
    execute(&url, later).await;
    assert_names_cause(PostgresStore::connect(&url).await.unwrap_err(), Misconfigured, "version 2");
}

#[tokio::test]
async fn expired_rows_are_deleted_in_the_background() {
    let url = Postgres::shared().database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    let tick = Duration::from_millis(1);
    let renewed = claim("renewed").with_ttl(tick);
    store.claim(&renewed).await.unwrap();
    store.renew(&renewed).await.unwrap();
    store.claim(&claim("live")).await.unwrap();
    let backlog = "
        UPDATE idempotency_records SET lease_until = now();
        INSERT INTO idempotency_records
        SELECT now(), now(), 1, int4send(n), '', '', '' FROM generate_series(1, 2500) n;
        INSERT INTO idempotency_records_leases VALUES (now(), '', '')";
    execute(&url, backlog).await;

    let _sweeps_at_start = PostgresStore::connect(&url).await.unwrap();
    let pool = PgPool::connect(&url).await.unwrap();
    let rows = "SELECT count(*) FROM idempotency_records";
    eventually("the sweep", async || (count(&pool, rows).await <= 2).then_some(())).await;
    assert_eq!(count(&pool, rows).await, 2);
    assert_eq!(count(&pool, "SELECT count(*) FROM idempotency_records_leases").await, 1);
}

#[tokio::test]
async fn version_1_of_the_schema_opens() {
    let url = Postgres::shared().database().await;
    execute(&url, include_str!("../formats/postgres-1.sql")).await;
    let store = PostgresStore::connect(&url).await.unwrap();
    assert_holds_samples(&store).await;
}
