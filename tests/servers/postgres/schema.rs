//! Upgrades, restores and rights.

use futures_util::future::join_all;
use sqlx::{Connection, PgConnection, raw_sql};
use tower_idempotency::{
    IdempotencyStore, PostgresStore,
    store::{ClaimOutcome, StoreErrorKind::Misconfigured, testing::broken_rules},
};

use crate::harness::*;

const VERSION_1: &str = include_str!("../formats/postgres-1.sql");

async fn holds(url: &str, condition: &str) -> bool {
    let mut connection = PgConnection::connect(url).await.unwrap();
    let query = sqlx::query_scalar(sqlx::AssertSqlSafe(format!("SELECT {condition}")));
    query.fetch_one(&mut connection).await.unwrap()
}

async fn has_additions(url: &str) -> bool {
    holds(url, "to_regproc('idempotency_records_finish') IS NOT NULL").await
        && holds(url, "idempotency_records_additions() = 2 AND idempotency_records_version() = 1")
            .await
}

/// A role with no rights, and its URL.
async fn new_role(admin: &str) -> (String, String) {
    let role = format!("role_{:x}", fastrand::u64(..));
    execute(admin, &format!("CREATE ROLE {role} LOGIN PASSWORD 'hunter2'")).await;
    let url = admin.replace("app:", &format!("{role}:"));
    (role, url)
}

#[tokio::test(flavor = "multi_thread")]
async fn many_instances_start_while_a_write_is_open_and_upgrade_once_it_has_ended() {
    let url = Postgres::shared().database().await;
    execute(&url, VERSION_1).await;
    let mut serving = PgConnection::connect(&url).await.unwrap();
    let write = "BEGIN; LOCK idempotency_records, idempotency_records_leases IN ROW EXCLUSIVE MODE";
    raw_sql(write).execute(&mut serving).await.unwrap();

    let stores = join_all((0..8).map(|_| PostgresStore::connect(&url))).await;
    let stores: Vec<_> = stores.into_iter().map(Result::unwrap).collect();
    assert!(holds(&url, "idempotency_records_additions() = 1").await);
    assert_holds_samples(&stores[0]).await;
    assert_names_cause(stores[0].check_steps().unwrap_err(), Misconfigured, "migration_sql");

    raw_sql("COMMIT").execute(&mut serving).await.unwrap();
    for store in join_all((0..8).map(|_| PostgresStore::connect(&url))).await {
        store.unwrap().check_steps().unwrap();
    }
    // A migration that is run again takes no lock.
    raw_sql(write).execute(&mut serving).await.unwrap();
    execute(&url, &PostgresStore::builder().migration_sql().unwrap()).await;
    assert!(has_additions(&url).await);
}

#[tokio::test]
async fn version_1_serves_until_somebody_migrates_it() {
    let admin = Postgres::shared().database().await;
    let (role, url) = new_role(&admin).await;
    execute(&admin, VERSION_1).await;
    execute(&admin, &format!("GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}")).await;

    PostgresStore::builder().create_schema(false).connect(&admin).await.unwrap();
    let store = PostgresStore::connect(&url).await.unwrap();
    assert!(!has_additions(&admin).await);
    assert_holds_samples(&store).await;
    assert_eq!(broken_rules(store).await, [""; 0]);

    let builder = PostgresStore::builder();
    for sql in [builder.migration_sql(), builder.migration_sql(), builder.schema_sql()] {
        execute(&admin, &sql.unwrap()).await;
        assert!(has_additions(&admin).await);
    }
    let may_finish = "has_function_privilege(to_regproc('idempotency_records_finish'), 'EXECUTE')";
    assert!(!holds(&url, may_finish).await);
    let store = PostgresStore::connect(&url).await.unwrap();
    assert_eq!(store.claim(&claim("k")).await.unwrap(), ClaimOutcome::granted(1));
}

#[tokio::test]
async fn a_schema_with_later_additions_keeps_its_count() {
    let url = Postgres::shared().database().await;
    PostgresStore::connect(&url).await.unwrap();
    let later = "CREATE OR REPLACE FUNCTION idempotency_records_additions() RETURNS int RETURN 99";
    execute(&url, later).await;
    PostgresStore::connect(&url).await.unwrap();
    execute(&url, &PostgresStore::builder().migration_sql().unwrap()).await;
    assert!(holds(&url, "idempotency_records_additions() = 99").await);
}

#[tokio::test]
async fn the_grants_in_the_schemas_comments_are_enough() {
    let admin = Postgres::shared().database().await;
    let (role, url) = new_role(&admin).await;
    let schema = PostgresStore::builder().schema_sql().unwrap();
    execute(&admin, "ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC").await;
    execute(&admin, &schema).await;
    execute(&admin, &format!("GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}")).await;
    let refused = PostgresStore::connect(&url).await.unwrap_err();
    assert_names_cause(refused, Misconfigured, "needs EXECUTE on idempotency_records_claim");

    execute(&admin, &format!("REVOKE ALL ON ALL TABLES IN SCHEMA public FROM {role}")).await;
    let grants: String = schema.lines().filter_map(|line| line.strip_prefix("--  ")).collect();
    execute(&admin, &grants.replace("your_role", &role)).await;
    assert_eq!(broken_rules(PostgresStore::connect(&url).await.unwrap()).await, [""; 0]);
}

#[tokio::test]
async fn functions_are_made_again_after_a_restore_of_the_tables_alone() {
    for lost in ["claim", "claim, idempotency_records_is_running, idempotency_records_version"] {
        let url = Postgres::shared().database().await;
        execute(&url, VERSION_1).await;
        execute(&url, &format!("DROP FUNCTION idempotency_records_{lost}")).await;
        assert_holds_samples(&PostgresStore::connect(&url).await.unwrap()).await;
        assert!(has_additions(&url).await);
    }
}

#[tokio::test]
async fn a_table_that_is_not_ours_is_refused() {
    let url = Postgres::shared().database().await;
    execute(&url, "CREATE TABLE orders (id int)").await;
    let refused = PostgresStore::builder().table("orders").connect(&url).await.unwrap_err();
    assert_names_cause(refused, Misconfigured, "\"expires_at\" does not exist");
}

#[tokio::test]
async fn a_table_may_have_a_name_that_our_sql_uses() {
    let url = Postgres::shared().database().await;
    for name in ["leases", "freed", "abandoned", "held", "writer", "records", &"n".repeat(50)] {
        let builder = PostgresStore::builder().table(name);
        let store = builder.clone().connect(&url).await.unwrap();
        assert!(holds(&url, &format!("{name}_additions() = 2")).await);
        let claim = claim("k");
        assert_eq!(store.claim(&claim).await.unwrap(), ClaimOutcome::granted(1));
        assert!(store.release(&claim).await.unwrap().applied());

        execute(&url, &format!("INSERT INTO {name} VALUES (now(), now(), 1, '', '', '', '')"))
            .await;
        let _sweeps_at_start = builder.connect(&url).await.unwrap();
        let is_swept = format!("NOT EXISTS (SELECT FROM {name})");
        crate::support::eventually(name, async || holds(&url, &is_swept).await.then_some(())).await;
    }
}

#[tokio::test]
async fn the_sql_makes_a_tenants_table_even_if_a_later_schema_on_its_path_has_one() {
    let url = Postgres::shared().database().await;
    let public = PostgresStore::connect(&url).await.unwrap();
    let sql = PostgresStore::builder().schema_sql().unwrap();
    execute(&url, &format!("CREATE SCHEMA tenant; SET search_path = tenant, public; {sql}")).await;
    let tenant = PostgresStore::connect(&format!("{url}?options[search_path]=tenant,public")).await;
    for store in [public, tenant.unwrap()] {
        assert_eq!(store.claim(&claim("k")).await.unwrap(), ClaimOutcome::granted(1));
    }
}

#[tokio::test]
async fn a_start_that_loses_the_race_to_a_schema_it_cannot_see_yet_tries_again() {
    let url = Postgres::shared().database().await;
    // The real window is too short to aim at, so the first creation fails as a loser's does.
    let lose_once = "CREATE SEQUENCE tries;
        CREATE FUNCTION lose_once() RETURNS event_trigger LANGUAGE plpgsql AS $$
        BEGIN IF nextval('tries') = 1 THEN RAISE unique_violation; END IF; END $$;
        CREATE EVENT TRIGGER lose_once ON ddl_command_start EXECUTE FUNCTION lose_once()";
    execute(&url, lose_once).await;
    let store = PostgresStore::connect(&url).await.unwrap();
    assert_eq!(store.claim(&claim("k")).await.unwrap(), ClaimOutcome::granted(1));
}
