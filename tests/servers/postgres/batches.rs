//! Calls that share a statement. On one thread, up to 32 calls made together form one batch.

use std::pin::pin;

use futures_util::future::{Either, join_all, select};
use tower_idempotency::{
    IdempotencyStore, PostgresStore,
    store::{Claim, ClaimOutcome, RecordState, StepWrite, StoredResponse, StoredSteps},
};

use crate::{harness::*, support::*};

fn response(size: usize) -> StoredResponse {
    StoredResponse::from_bytes(vec![7; size])
}

async fn granted(store: &PostgresStore, count: usize) -> Vec<Claim> {
    let claims: Vec<_> = (0..count).map(|key| claim(&key.to_string())).collect();
    for outcome in join_all(claims.iter().map(|claim| store.claim(claim))).await {
        assert_eq!(outcome.unwrap(), ClaimOutcome::granted(1));
    }
    claims
}

#[tokio::test]
async fn calls_that_arrive_together_share_a_commit() {
    for url in [Postgres::shared().database().await, PgBouncer::database().await] {
        let store = PostgresStore::connect(&url).await.unwrap();
        let (claims, response) = (granted(&store, 30).await, response(10));
        let commits = "SELECT DISTINCT xmin::text FROM idempotency_records";
        assert_eq!(rows(&url, commits).await, 1);
        join_all(claims.iter().map(|claim| store.renew(claim))).await;
        assert_eq!(
            rows(&url, "SELECT DISTINCT xmin::text FROM idempotency_records_leases").await,
            1
        );
        join_all(claims.iter().map(|claim| store.complete(claim, &response))).await;
        assert_eq!(rows(&url, commits).await, 1);
        assert_eq!(rows(&url, "SELECT FROM idempotency_records WHERE response > ''").await, 30);
    }
}

#[tokio::test]
async fn locked_rows_hold_up_no_other_and_lose_no_claim() {
    let url = Postgres::shared().database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    let (mut claims, response) = (granted(&store, 40).await, response(10));
    claims.sort_by_key(|claim| *claim.id().as_bytes());
    let lock = hold(
        &url,
        "SELECT FROM (SELECT FROM idempotency_records ORDER BY id LIMIT 20 FOR UPDATE) _",
    )
    .await;
    let finish = async |claim: &Claim| {
        assert!(store.renew(claim).await.unwrap().applied());
        assert!(store.complete(claim, &response).await.unwrap().applied());
    };
    let finish_all = async |claims: &[Claim]| join_all(claims.iter().map(&finish)).await;
    tokio::join!(finish_all(&claims[..20]), async {
        finish_all(&claims[20..]).await;
        drop(lock);
    });
}

#[tokio::test]
async fn an_uncommitted_duplicate_holds_up_no_other_claim() {
    let url = Postgres::shared().database().await;
    let (store, contested) = (PostgresStore::connect(&url).await.unwrap(), claim("contested"));
    let id = hex::encode(contested.id().as_bytes());
    let insert = format!("INSERT INTO idempotency_records VALUES (now(), now(), 1, '\\x{id}', '')");
    let rival = hold(&url, &insert).await;
    let (outcome, ()) = tokio::join!(store.claim(&contested), async {
        granted(&store, 20).await;
        drop(rival);
    });
    assert_eq!(outcome.unwrap(), ClaimOutcome::granted(1));
}

#[tokio::test]
async fn a_huge_or_refused_response_harms_no_other() {
    let url = Postgres::shared().database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    execute(&url, "ALTER TABLE idempotency_records ADD CHECK (length(response) <> 13)").await;
    let (claims, responses) = (granted(&store, 4).await, [16 << 20, 13, 1, 2].map(response));
    let writes =
        claims.iter().zip(&responses).map(|(claim, response)| store.complete(claim, response));
    let writes = join_all(writes).await.into_iter();
    let writes =
        writes.map(|write| write.map(|it| it.applied()).map_err(|it| it.may_have_applied()));
    assert_eq!(writes.collect::<Vec<_>>(), [Ok(true), Err(false), Ok(true), Ok(true)]);

    let retries = ["0", "1", "2", "3"].map(claim);
    let outcomes = join_all(retries.iter().map(|claim| store.claim(claim))).await;
    for (outcome, response) in outcomes.into_iter().zip(responses) {
        let Ok(ClaimOutcome::Existing(record)) = outcome else { panic!("no record") };
        let is_refused = response.as_bytes().len() == 13;
        let state = if is_refused { RecordState::Running } else { RecordState::Finished(response) };
        assert!(*record.state() == state);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_database_loses_no_record_that_it_acknowledged() {
    let mut server = Postgres::start(Scratch::new(), &["fsync=on".into()]);
    let url = server.url("postgres");
    let store = PostgresStore::connect(&url).await.unwrap();
    let callers = (0..32).map(|caller| {
        let store = store.clone();
        tokio::spawn(async move {
            let mut acknowledged = Vec::new();
            loop {
                let claim = claim(&format!("{caller} {}", acknowledged.len()));
                let patience = tokio::time::timeout(3 * SECOND, async {
                    store.claim(&claim).await.ok()?;
                    acknowledged.push((*claim.id(), false));
                    let is_finished = store.complete(&claim, &response(300)).await.ok()?.applied();
                    acknowledged.push((*claim.id(), is_finished));
                    Some(())
                });
                if patience.await != Ok(Some(())) {
                    return acknowledged;
                }
            }
        })
    });
    let callers: Vec<_> = callers.collect();
    let enough = "SELECT FROM idempotency_records OFFSET 500 LIMIT 1";
    eventually("some load", async || (rows(&url, enough).await == 1).then_some(())).await;
    server.crash();
    let acknowledged: Vec<_> =
        join_all(callers).await.into_iter().flat_map(Result::unwrap).collect();
    server.restart();
    assert!(acknowledged.len() > 500);
    for (id, is_finished) in acknowledged {
        let record = store.lookup(&id).await.unwrap().expect("an acknowledged claim");
        assert!(!is_finished || *record.state() == RecordState::Finished(response(300)));
    }
}

#[tokio::test]
async fn lookups_that_arrive_together_each_get_their_own_record() {
    let url = Postgres::shared().database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    let claims = granted(&store, 3).await;
    store.complete(&claims[0], &response(5)).await.unwrap();
    execute(&url, "UPDATE idempotency_records SET attempt = -1 WHERE response IS NOT NULL").await;
    store.complete(&claims[1], &response(9)).await.unwrap();

    let ids = [&claims[2], &claim("absent"), &claims[0], &claims[1]].map(|it| *it.id());
    let found = join_all(ids.iter().cycle().take(100).map(|id| store.lookup(id))).await;
    let expected = [
        Ok(Some(RecordState::Running)),
        Ok(None),
        Err(()),
        Ok(Some(RecordState::Finished(response(9)))),
    ];
    for (found, expected) in found.into_iter().zip(expected.iter().cycle()) {
        assert_eq!(&found.map(|it| Some(it?.state().clone())).map_err(drop), expected);
    }
}

#[tokio::test]
async fn a_lookup_does_not_wait_for_anothers_large_response_or_steps() {
    let store = PostgresStore::connect(&Postgres::shared().database().await).await.unwrap();
    let (claims, absent) = (granted(&store, 2).await, claim("absent"));
    let steps = StoredSteps::from_bytes(vec![7; 1 << 20]);
    store.complete(&claims[0], &response(1 << 20)).await.unwrap();
    store.save_steps(&claims[1], &StepWrite::new(1, 1, steps.clone())).await.unwrap();

    let expected =
        [(RecordState::Finished(response(1 << 20)), None), (RecordState::Running, Some(&steps))];
    for (claim, (state, steps)) in claims.iter().zip(expected) {
        let (large, small) = (pin!(store.lookup(claim.id())), pin!(store.lookup(absent.id())));
        let Either::Right((found, large)) = select(large, small).await else {
            panic!("the large record came first");
        };
        assert!(found.unwrap().is_none());
        let large = large.await.unwrap().unwrap();
        assert!(*large.state() == state && large.steps() == steps);
    }
}
