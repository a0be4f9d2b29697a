//! The PostgreSQL store under locks, odd session settings, poolers and standbys.

use std::time::Duration;

use futures_util::future::join_all;
use sqlx::{AssertSqlSafe, postgres::PgPoolOptions, raw_sql};
use tokio::time::sleep;
use tower_idempotency::{
    IdempotencyLayer, IdempotencyStore, OnLapse, PostgresStore, Workspace,
    store::{ClaimOutcome, Record, RecordState, StoreErrorKind::*, testing::broken_rules},
};

use crate::{harness::*, support::*};

const WAITING: &str =
    "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";

#[tokio::test]
async fn a_duplicate_that_waited_for_a_table_lock_sees_the_renewals_made_meanwhile() {
    for level in ["read committed", "repeatable read", "serializable"] {
        let url = Postgres::shared().database().await;
        let store = PostgresStore::connect(&at_level(&url, level)).await.unwrap();
        let owner = claim("k").with_lease(SECOND / 2);
        store.claim(&owner).await.unwrap();
        let lock = hold(&url, "LOCK idempotency_records IN SHARE MODE").await;
        let duplicate = claim("k");
        let (outcome, ()) = tokio::join!(store.claim(&duplicate), async {
            sleep(SECOND).await;
            assert!(store.renew(&owner.with_lease(DAY)).await.unwrap().applied());
            drop(lock);
        });
        let running = Record::new(*duplicate.fingerprint(), 1, RecordState::Running);
        assert_eq!(outcome.unwrap(), ClaimOutcome::Existing(running), "{level}");
    }
}

#[tokio::test]
async fn a_changed_search_path_does_not_lead_to_another_table() {
    let url = Postgres::shared().database().await;
    let schema = include_str!("../formats/postgres-1.sql");
    execute(&url, schema).await;
    execute(&url, &format!("CREATE SCHEMA tenant; SET search_path = tenant; {schema}")).await;
    let pool = PgPoolOptions::new().max_connections(1).connect(&url).await.unwrap();
    let store =
        PostgresStore::builder().create_schema(false).with_pool(pool.clone()).await.unwrap();
    let app = App::counting(layer(store.clone()));
    app.send(post("k")).await.is("200 run 1");
    raw_sql("SET search_path = tenant").execute(&pool).await.unwrap();
    settled(|| app.send(post("k"))).await.is("200 run 1 (replay)");
    assert_eq!(broken_rules(store).await, [""; 0]);
    assert_eq!(rows(&url, "SELECT FROM tenant.idempotency_records").await, 3);
    let path: String = sqlx::query_scalar("SHOW search_path").fetch_one(&pool).await.unwrap();
    assert_eq!(path, "tenant");
}

#[tokio::test]
async fn a_claim_that_is_sent_again_waits_for_the_standby() {
    let settings = ["synchronous_standby_names=absent", "synchronous_commit=local"];
    let server = Postgres::start(Scratch::new(), &settings.map(String::from));
    let (url, claim) = (server.url("postgres"), claim("k"));
    PostgresStore::connect(&url).await.unwrap().claim(&claim).await.unwrap();
    let replicated = format!("{url}?options[synchronous_commit]=on");
    let store = PostgresStore::connect(&replicated).await.unwrap();
    tokio::select! {
        outcome = store.claim(&claim) => panic!("no standby has {outcome:?}"),
        () = until_rows(&url, "SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'", 1) => {}
    }
}

#[tokio::test]
async fn a_takeover_that_is_sent_again_does_not_take_its_first_copy_for_another_owner() {
    let settings = ["synchronous_standby_names=absent", "synchronous_commit=local"];
    let server = Postgres::start(Scratch::new(), &settings.map(String::from));
    let (url, lapsed, takeover) = (server.url("postgres"), claim("k"), claim("k"));
    let store = PostgresStore::connect(&url).await.unwrap();
    store.claim(&lapsed).await.unwrap();
    store.abandon(&lapsed).await.unwrap();

    let proxy = Proxy::start(server.port());
    let replicated = format!("{}?options[synchronous_commit]=on", server.behind(&proxy, &url));
    let store = PostgresStore::connect(&replicated).await.unwrap();
    let lose_the_reply = async {
        until_rows(&url, "SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'", 1).await;
        proxy.reset();
        let patient = "SELECT FROM pg_stat_activity
            WHERE wait_event_type = 'Lock' AND query_start < now() - interval '300 ms'";
        until_rows(&url, patient, 1).await;
    };
    tokio::select! {
        outcome = store.claim(&takeover) => panic!("{outcome:?} before the first copy has ended"),
        () = lose_the_reply => {}
    }
}

#[tokio::test]
async fn claims_that_met_a_long_table_lock_never_land() {
    let url = Postgres::shared().database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    let layer = IdempotencyLayer::builder(store, Workspace::single()).on_lapse(OnLapse::Reject);
    let app = App::counting(layer.store_timeout(SECOND / 2).build().unwrap());
    let send_all = async |keys: &[&str]| {
        join_all(keys.iter().map(|key| settled(|| app.send(post(key))))).await
    };
    send_all(&["prepare", "the", "statements"]).await;

    let lock = hold(&url, "LOCK idempotency_records").await;
    for keys in [&["alone"][..], &["a", "b"], &["c", "d"]] {
        for reply in join_all(keys.iter().map(|key| app.send(post(key)))).await {
            reply.is("503 store_unavailable");
        }
    }
    sleep(2 * SECOND).await;
    drop(lock);
    until_rows(&url, WAITING, 0).await;
    for reply in send_all(&["alone", "a", "b", "c", "d"]).await {
        assert_eq!(reply.status, 200);
    }
    assert_eq!(app.runs(), 8);
}

#[tokio::test]
async fn retries_do_not_wait_for_an_owner_that_froze_before_its_commit() {
    let url = Postgres::shared().database().await;
    let app = App::counting(layer(PostgresStore::connect(&url).await.unwrap()));
    app.send(post("k")).await.is("200 run 1");
    settled(|| app.send(post("k"))).await;
    execute(&url, "UPDATE idempotency_records SET response = NULL, lease_until = now()").await;
    let _frozen = hold(&url, "UPDATE idempotency_records SET response = ''").await;

    let retries = join_all((0..20).map(|_| app.send(post("k"))));
    let (retries, other) = tokio::join!(retries, app.send(post("other")));
    for retry in retries {
        retry.is("409 in_flight");
    }
    other.is("200 run 2");
}

#[tokio::test]
async fn a_read_only_server_is_refused_and_causes_no_storm() {
    let server = Postgres::start(Scratch::new(), &[]);
    let (url, proxy) = (server.url("postgres"), Proxy::start(server.port()));
    let store = PostgresStore::connect(&server.behind(&proxy, &url)).await.unwrap();
    let switch = async |to: &str, shows: usize| {
        execute(&url, &format!("ALTER SYSTEM SET default_transaction_read_only = {to}")).await;
        execute(&url, "SELECT pg_reload_conf()").await;
        until_rows(&url, "SELECT WHERE current_setting('transaction_read_only') = 'on'", shows)
            .await;
    };
    switch("on", 1).await;
    assert_names_cause(PostgresStore::connect(&url).await.unwrap_err(), Misconfigured, "read-only");

    let (before, start) = (proxy.connections(), std::time::Instant::now());
    for _ in 0..100 {
        let error = store.claim(&claim("k")).await.unwrap_err();
        assert!(!error.may_have_applied());
        assert_names_cause(error, Unavailable, "read-only");
    }
    let opened = (proxy.connections() - before) as u64;
    assert!(opened <= 16 * (start.elapsed().as_secs() + 1), "{opened} connections");
    switch("off", 0).await;
    assert_eq!(store.claim(&claim("k")).await.unwrap(), ClaimOutcome::granted(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pooler_with_settings_of_its_own_is_noticed() {
    let pooler = PgBouncer::with_entry("client_encoding=UTF8 datestyle=ISO timezone=UTC");
    let url = pooler.new_database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    Load::start(store).await.finish().await;
    for _ in 0..3 {
        assert_eq!(rows(&url, "SELECT FROM pg_prepared_statements").await, 0);
    }
}

#[tokio::test]
async fn another_clients_prepared_statement_ends_the_preparing() {
    let url = Postgres::shared().database().await;
    let pool = PgPoolOptions::new().max_connections(1).connect(&url).await.unwrap();
    let app = App::counting(layer(PostgresStore::builder().with_pool(pool.clone()).await.unwrap()));
    // What a server behind a pooler holds once other clients have used it.
    let taken: String = (1..20).map(|n| format!("PREPARE sqlx_s_{n} AS SELECT;")).collect();
    raw_sql(AssertSqlSafe(format!("DEALLOCATE ALL; {taken}"))).execute(&pool).await.unwrap();
    app.send(post("k")).await.is("200 run 1");
    assert!(
        raw_sql("SELECT FROM pg_prepared_statements").fetch_all(&pool).await.unwrap().is_empty()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_released_schema_works_behind_a_pooler_whatever_the_defaults() {
    let url = PgBouncer::database().await;
    let name = url.rsplit('/').next().unwrap();
    let direct = Postgres::shared().url(name);
    execute(&direct, include_str!("../formats/postgres-1.sql")).await;
    for setting in ["bytea_output = escape", "default_transaction_isolation = 'repeatable read'"] {
        execute(&direct, &format!("ALTER DATABASE {name} SET {setting}")).await;
    }
    let store = PostgresStore::builder().create_schema(false).connect(&url).await.unwrap();
    assert_holds_samples(&store).await;
    assert_eq!(broken_rules(store.clone()).await, [""; 0]);
    Load::start(store).await.finish().await;
}

#[tokio::test]
async fn the_sweep_interval_is_a_setting() {
    let url = Postgres::shared().database().await;
    let every = |interval| PostgresStore::builder().sweep_interval(interval).connect(&url);
    assert_names_cause(every(Duration::ZERO).await.unwrap_err(), Misconfigured, "sweep_interval");
    let _store = every(SECOND / 20).await.unwrap();
    // On the default interval these would outlast the test's patience.
    let expired = "INSERT INTO idempotency_records VALUES (now(), now(), 1, '', '', '', '')";
    tokio::time::timeout(60 * SECOND, async {
        for _ in 0..6 {
            execute(&url, expired).await;
            until_rows(&url, "SELECT FROM idempotency_records", 0).await;
        }
    })
    .await
    .unwrap();
}
