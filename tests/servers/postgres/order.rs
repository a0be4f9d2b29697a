//! Which calls share a statement in PostgreSQL, and which go first.

use futures_util::future::join_all;
use sqlx::{postgres::PgPoolOptions, raw_sql};
use tower_idempotency::{
    Attempt, IdempotencyStore, PostgresStore,
    store::{Claim, ClaimOutcome, RecordState},
};

use crate::{harness::*, support::*};

const COMMITS: &str = "SELECT DISTINCT xmin::text FROM idempotency_records";

async fn claim_all(store: &PostgresStore, attempt: u32) -> Vec<Claim> {
    let claims: Vec<_> = (0..30).map(|key| claim(&key.to_string())).collect();
    for outcome in join_all(claims.iter().map(|claim| store.claim(claim))).await {
        assert_eq!(outcome.unwrap(), ClaimOutcome::granted(attempt));
    }
    claims
}

#[tokio::test]
async fn lapses_and_releases_share_a_commit() {
    for url in [Postgres::shared().database().await, PgBouncer::database().await] {
        let store = PostgresStore::connect(&url).await.unwrap();
        let claims = claim_all(&store, 1).await;
        let lapses = join_all(claims.iter().map(|claim| store.abandon(claim))).await;
        assert!(lapses.into_iter().all(|lapse| lapse.unwrap().applied()));
        assert_eq!(rows(&url, COMMITS).await, 1);

        // Takeovers, a first attempt, a claim that was never made, and another's record.
        let mut claims = claim_all(&store, 2).await;
        let (first, other) = (claim("first"), claim("other"));
        for claim in [&first, &other] {
            store.claim(claim).await.unwrap();
        }
        store.forget(claims.pop().unwrap().id()).await.unwrap();
        claims.extend([first, claim("absent"), claim("other")]);
        let releases = join_all(claims.iter().map(|claim| store.release(claim))).await;
        let applied: Vec<_> = releases.into_iter().map(|it| it.unwrap().applied()).collect();
        assert_eq!(applied, [&[true; 30][..], &[false; 2]].concat());
        assert_eq!(rows(&url, "SELECT FROM idempotency_records").await, 30);
        assert_eq!(rows(&url, "SELECT FROM idempotency_records WHERE owner IS NULL").await, 29);
        assert_eq!(rows(&url, COMMITS).await, 2);
        assert!(store.renew(&other).await.unwrap().applied());
    }
}

#[tokio::test]
async fn steps_share_a_commit_and_each_record_gets_its_own() {
    for url in [Postgres::shared().database().await, PgBouncer::database().await] {
        let (store, gate) = (PostgresStore::connect(&url).await.unwrap(), Gate::default());
        let held = gate.clone();
        let app = App::new(layer(store), move |_, request| {
            let attempt = request.extensions().get::<Attempt>().unwrap().clone();
            let held = held.clone();
            async move {
                held.pass().await;
                let key = async |_| Ok::<_, ()>(attempt.key_str().unwrap().to_owned());
                attempt.step("note", key).await.unwrap();
                std::future::pending::<()>().await;
            }
        });
        for key in 0..30 {
            app.start(post(&format!("key-{key}"))).await;
        }
        gate.open();
        until_rows(&url, "SELECT FROM idempotency_records WHERE steps IS NOT NULL", 30).await;
        assert_eq!(rows(&url, COMMITS).await, 1);
        let store = PostgresStore::connect(&url).await.unwrap();
        for key in (0..30).map(|key| format!("key-{key}")) {
            let record = store.lookup(claim(&key).id()).await.unwrap().unwrap();
            assert!(record.steps().unwrap().as_bytes().ends_with(format!("{key}\"").as_bytes()));
        }
    }
}

/// As a claim does whose commit waits for a standby, long after its caller has given up.
#[tokio::test]
async fn a_release_waits_for_a_claim_that_has_yet_to_commit() {
    for is_takeover in [false, true] {
        let url = Postgres::shared().database().await;
        let (store, lapsed) = (PostgresStore::connect(&url).await.unwrap(), claim("k"));
        if is_takeover {
            store.claim(&lapsed).await.unwrap();
            store.abandon(&lapsed).await.unwrap();
        }
        let late = claim("k");
        let [id, owner, fingerprint] =
            [&late.id().as_bytes()[..], late.owner().as_bytes(), late.fingerprint().as_bytes()]
                .map(|bytes| format!("'\\x{}'", hex::encode(bytes)));
        let sql = format!(
            "SELECT idempotency_records_claim({id}, {owner}, {fingerprint}, 900000, 900000, true)"
        );
        let mut uncommitted = hold(&url, &sql).await;
        let commit = async {
            let sent = "SELECT WHERE EXISTS (SELECT FROM pg_stat_activity
                WHERE datname = current_database() AND query LIKE 'SET TRANSACTION%unnest%')";
            until_rows(&url, sent, 1).await;
            raw_sql("COMMIT").execute(&mut uncommitted).await.unwrap();
        };
        assert!(tokio::join!(store.release(&late), commit).0.unwrap().applied());
        let state = store.lookup(late.id()).await.unwrap().map(|record| record.state().clone());
        assert_eq!(state, is_takeover.then_some(RecordState::Lapsed));
    }
}

#[tokio::test]
async fn a_claim_that_is_given_up_while_it_waits_for_a_connection_is_never_sent() {
    let url = Postgres::shared().database().await;
    let pool = PgPoolOptions::new().max_connections(1).connect(&url).await.unwrap();
    let store = PostgresStore::builder().with_pool(pool.clone()).await.unwrap();
    let (only_connection, [left, stays]) = (pool.acquire().await.unwrap(), ["a", "b"].map(claim));
    let leave = async {
        tokio::time::timeout(SECOND / 5, store.claim(&left)).await.unwrap_err();
        drop(only_connection);
    };
    assert_eq!(tokio::join!(store.claim(&stays), leave).0.unwrap(), ClaimOutcome::granted(1));
    assert_eq!(store.lookup(left.id()).await.unwrap(), None);
}
