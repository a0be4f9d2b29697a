//! Steps in PostgreSQL: beside the release, without the migration, and under locks and standbys.
//! Steps in a handler's transaction are in `tests/drivers`.

use axum::{extract::Request, response::IntoResponse};
use http::StatusCode;
use sqlx::raw_sql;
use tower_idempotency::{
    Attempt, IdempotencyStore, PostgresStore, StepError,
    store::{
        Claim, ClaimOutcome, Fingerprint, Owner, RecordId, StoreErrorKind::Misconfigured,
        StoredResponse, StoredSteps,
    },
};

use crate::{harness::*, support::*};

const VERSION_1: &str = include_str!("../formats/postgres-1.sql");
const SAMPLES: &str = include_str!("../formats/postgres-steps.sql");
const EXPIRE: &str = "UPDATE idempotency_records SET expires_at = now()";

fn attempt(request: &Request) -> Attempt {
    request.extensions().get::<Attempt>().unwrap().clone()
}

/// Fails after its step, with the number of the run that took it.
fn charging(store: &PostgresStore) -> App {
    App::new(layer(store.clone()), async |run, request| {
        let charge = attempt(&request).step("charge", async |_| Ok::<_, StatusCode>(run)).await;
        charge.map(|run| (StatusCode::BAD_GATEWAY, format!("charge {run}")))
    })
}

/// The claim of the sample that is abandoned.
fn sample_claim() -> Claim {
    let fingerprint = Fingerprint::from_bytes([7; 32]);
    Claim::new(RecordId::from_bytes([3; 16]), fingerprint, Owner::from_bytes([8; 16]))
}

async fn with_samples() -> (String, PostgresStore) {
    let url = Postgres::shared().database().await;
    execute(&url, &[VERSION_1, SAMPLES].concat()).await;
    (url.clone(), PostgresStore::connect(&url).await.unwrap())
}

/// Claims the only record and abandons it, with the release's statements.
async fn release_runs(url: &str) {
    let sql = "SELECT idempotency_records_claim(id, 'release', fingerprint, 5000, 600000, true)
            FROM idempotency_records;
        UPDATE idempotency_records
        SET owner = NULL, expires_at = greatest(expires_at, clock_timestamp() + interval '9 days')
        WHERE owner = 'release' AND response IS NULL";
    execute(url, sql).await;
}

#[tokio::test]
async fn the_samples_open_and_a_finished_record_drops_its_steps() {
    let ((url, store), claim) = (with_samples().await, sample_claim());
    let steps = Some(StoredSteps::from_bytes(&b"\x01\x01\x06charge\x017\x00\x03sms"[..]));
    assert_eq!(store.lookup(claim.id()).await.unwrap().unwrap().steps(), steps.as_ref());
    assert_eq!(store.claim(&claim).await.unwrap(), ClaimOutcome::granted_with_steps(3, steps));
    store.complete(&claim, &StoredResponse::from_bytes(&b"\x01\x03"[..])).await.unwrap();
    assert_eq!(rows(&url, "SELECT FROM idempotency_records WHERE steps IS NOT NULL").await, 1);
}

#[tokio::test]
async fn the_release_keeps_steps_in_a_takeover_and_clears_them_when_it_reuses_a_row() {
    let url = Postgres::shared().database().await;
    execute(&url, &format!("{VERSION_1} DELETE FROM idempotency_records")).await;
    let app = charging(&PostgresStore::connect(&url).await.unwrap());
    app.send(post("k")).await.is("502 charge 1");
    release_runs(&url).await;
    app.send(post("k")).await.is("502 charge 1");
    assert_eq!(rows(&url, "SELECT FROM idempotency_records WHERE attempt = 3").await, 1);

    // A record that the release finishes keeps its steps until the row is reused.
    let finish = "UPDATE idempotency_records SET response = '\\x0103'";
    for (run, end) in [(3, ""), (5, finish)] {
        execute(&url, &format!("{end}; {EXPIRE}")).await;
        release_runs(&url).await;
        for _ in 0..2 {
            app.send(post("k")).await.is(&format!("502 charge {run}"));
        }
    }
}

#[tokio::test]
async fn a_takeover_gets_the_step_whose_commit_it_waited_for() {
    let ((url, store), claim) = (with_samples().await, sample_claim());
    // As its owner, a claim waits for the lock where another would be told that the record runs.
    let owner = "'\\x08080808080808080808080808080808'";
    let lapse = format!("UPDATE idempotency_records SET owner = {owner}, lease_until = now()");
    execute(&url, &lapse).await;
    let mut handler = hold(&url, "UPDATE idempotency_records SET steps = 'late'").await;
    let commit = async {
        let waiting = "SELECT FROM pg_stat_activity WHERE datname = current_database()
            AND wait_event_type = 'Lock' AND query_start < now() - interval '1 s'";
        until_rows(&url, waiting, 1).await;
        raw_sql("COMMIT").execute(&mut handler).await.unwrap();
    };
    let granted = ClaimOutcome::granted_with_steps(2, Some(StoredSteps::from_bytes(&b"late"[..])));
    assert_eq!(tokio::join!(store.claim(&claim), commit).0.unwrap(), granted);
}

#[tokio::test]
async fn without_the_migration_a_step_fails_before_it_runs() {
    let admin = Postgres::shared().database().await;
    let role = format!("role_{:x}", fastrand::u64(..));
    execute(&admin, "ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC").await;
    let grant = format!(
        "{VERSION_1} CREATE ROLE {role} LOGIN PASSWORD 'hunter2';
        GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {role};
        GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA public TO {role}"
    );
    execute(&admin, &grant).await;
    let url = admin.replace("app:", &format!("{role}:"));
    let store = PostgresStore::connect(&url).await.unwrap();
    let app = App::new(layer(store.clone()), move |_, request| {
        let (store, attempt) = (store.clone(), attempt(&request));
        async move {
            let ran = || async { Err::<(), _>("the step ran") };
            let plain = attempt.step("a", |_| ran()).await;
            for step in [plain, store.step(&attempt, "a", |_| ran()).await] {
                let Err(StepError::Rejected(rejection)) = step else { panic!("{step:?}") };
                assert!(rejection.detail().contains("migration_sql"), "{rejection}");
            }
            let refused = store.commit_statement(&attempt, ().into_response()).await.err().unwrap();
            assert!(refused.to_string().contains("migration_sql"), "{refused}");
            "refused"
        }
    });
    app.send(post("before")).await.is("200 refused");

    execute(&admin, &PostgresStore::builder().migration_sql().unwrap()).await;
    let app = charging(&PostgresStore::connect(&url).await.unwrap());
    for _ in 0..2 {
        app.send(post("after")).await.is("502 charge 1");
    }
}

#[tokio::test]
async fn a_table_that_is_made_again_gets_its_steps_again() {
    let (url, _) = with_samples().await;
    execute(
        &url,
        &format!("DROP TABLE idempotency_records, idempotency_records_leases; {VERSION_1}"),
    )
    .await;
    let store = PostgresStore::builder().create_schema(false).connect(&url).await.unwrap();
    assert_names_cause(store.check_steps().unwrap_err(), Misconfigured, "migration_sql");
    charging(&PostgresStore::connect(&url).await.unwrap()).send(post("k")).await.is("502 charge 1");
}

#[tokio::test]
async fn a_step_write_waits_for_the_standby_even_if_it_changes_nothing() {
    let settings = ["synchronous_standby_names=absent", "synchronous_commit=local"];
    let server = Postgres::start(Scratch::new(), &settings.map(String::from));
    let url = server.url("postgres");
    let store = PostgresStore::connect(&url).await.unwrap();
    let replicate = "CREATE FUNCTION replicate() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN SET LOCAL synchronous_commit = on; RETURN NULL; END';
        CREATE TRIGGER replicate AFTER UPDATE OF steps ON idempotency_records
            FOR EACH STATEMENT EXECUTE FUNCTION replicate();
        ALTER TABLE idempotency_records ALTER steps_sequence SET DEFAULT 1e15";
    execute(&url, replicate).await;
    let app = charging(&store);
    tokio::select! {
        _ = app.send(post("k")) => panic!("no standby has the step"),
        () = until_rows(&url, "SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'", 1) => {}
    }
}
