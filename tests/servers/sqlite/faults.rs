//! SQLite's batches, its size limit, and databases that cannot work.

use std::sync::Mutex;

use futures_util::future::{join, join_all};
use sqlx::{SqlitePool, sqlite::SqliteConnectOptions};
use tokio::time::timeout;
use tower_idempotency::{
    IdempotencyStore, SqliteStore,
    store::{
        Claim, ClaimOutcome, RecordState,
        StoreErrorKind::{Full, Misconfigured},
        StoredResponse,
    },
};

use crate::{harness::*, support::*};

async fn open(scratch: &Scratch) -> (SqliteStore, SqlitePool) {
    let store = SqliteStore::open(scratch.file("store.db")).await.unwrap();
    let options = SqliteConnectOptions::new().filename(scratch.file("store.db"));
    (store, SqlitePool::connect_with(options).await.unwrap())
}

async fn claim_all(store: &SqliteStore, name: &str, count: usize) -> Vec<Claim> {
    let claims: Vec<_> = (0..count).map(|n| claim(&format!("{name}-{n}"))).collect();
    for outcome in join_all(claims.iter().map(|claim| store.claim(claim))).await {
        assert_eq!(outcome.unwrap(), ClaimOutcome::granted(1));
    }
    claims
}

fn response(length: usize) -> StoredResponse {
    StoredResponse::from_bytes(vec![1; length])
}

async fn state(store: &SqliteStore, claim: &Claim) -> Option<RecordState> {
    store.lookup(claim.id()).await.unwrap().map(|record| record.state().clone())
}

#[tokio::test]
async fn calls_of_every_kind_in_one_batch_get_their_own_answers() {
    let scratch = Scratch::new();
    let (store, _) = open(&scratch).await;
    let claims = claim_all(&store, "k", 70).await;
    let calls = claims.iter().enumerate().map(async |(n, own)| {
        let is_own = n % 2 == 0;
        let caller = if is_own { own.clone() } else { claim(&format!("k-{n}")) };
        let (receipt, after) = match n % 5 {
            0 => (store.renew(&caller).await, Some(RecordState::Running)),
            1 => (store.release(&caller).await, None),
            2 => (store.abandon(&caller).await, Some(RecordState::Lapsed)),
            3 => {
                let finished = RecordState::Finished(response(n));
                (store.complete(&caller, &response(n)).await, Some(finished))
            }
            _ => {
                let outcome = store.claim(&caller).await.unwrap();
                return assert_eq!(outcome == ClaimOutcome::granted(1), is_own);
            }
        };
        assert_eq!(receipt.unwrap().applied(), is_own);
        assert_eq!(
            state(&store, own).await,
            if is_own { after } else { Some(RecordState::Running) }
        );
    });
    join_all(calls).await;
}

#[tokio::test]
async fn calls_that_arrive_together_share_a_commit() {
    let scratch = Scratch::new();
    let (store, _) = open(&scratch).await;
    let claims = claim_all(&store, "k", 30).await;
    let log = || std::fs::metadata(scratch.file("store.db-wal")).unwrap().len();
    let (before, response) = (log(), response(1));
    for receipt in join_all(claims.iter().map(|claim| store.complete(claim, &response))).await {
        assert!(receipt.unwrap().applied());
    }
    // Each commit adds at least a page.
    assert!((1..10 * 4096).contains(&(log() - before)), "{before} to {}", log());
}

#[tokio::test]
async fn a_response_that_does_not_fit_harms_no_other_in_its_batch() {
    let scratch = Scratch::new();
    let builder = SqliteStore::builder().max_bytes(200_000);
    let store = builder.open(scratch.file("store.db")).await.unwrap();
    let claims = claim_all(&store, "k", 20).await;
    let calls = claims.iter().enumerate().map(async |(n, claim)| match n {
        0..5 => assert!(store.renew(claim).await.unwrap().applied()),
        9 | 10 => {
            let length = if n == 9 { 500_000 } else { 16 << 20 };
            let error = store.complete(claim, &response(length)).await.unwrap_err();
            assert_eq!((error.kind(), error.may_have_applied()), (Full, false));
            assert_eq!(state(&store, claim).await, Some(RecordState::Running));
        }
        _ => {
            assert!(store.complete(claim, &response(n)).await.unwrap().applied());
            assert_eq!(state(&store, claim).await, Some(RecordState::Finished(response(n))));
        }
    });
    join_all(calls).await;
}

#[tokio::test]
async fn a_store_at_its_limit_replays_and_then_recovers() {
    let scratch = Scratch::new();
    let limited = || SqliteStore::builder().max_bytes(1 << 16).open(scratch.file("store.db"));
    let app = App::counting(layer(limited().await.unwrap()));
    while app.send(post(&app.runs().to_string())).await.status == 200 {
        assert!(app.runs() < 5000, "the limit is ignored");
    }
    app.send(post("0")).await.is("200 run 1 (replay)");

    let options = SqliteConnectOptions::new().filename(scratch.file("store.db"));
    let pool = SqlitePool::connect_with(options).await.unwrap();
    let expire = "UPDATE idempotency_records SET expires_at = 0, lease_until = 0";
    sqlx::raw_sql(expire).execute(&pool).await.unwrap();
    // A store sweeps as it starts.
    let _sweeping = limited().await.unwrap();
    for n in 0..app.runs() / 2 {
        let key = format!("new-{n}");
        assert_eq!(settled(|| app.send(post(&key))).await.status, 200);
    }
}

#[tokio::test]
async fn under_the_applications_lock_replays_go_on_and_a_claim_given_up_is_dropped() {
    let scratch = Scratch::new();
    let (store, pool) = open(&scratch).await;
    let (claims, response) = (claim_all(&store, "k", 5).await, response(1));
    join_all(claims.iter().map(|claim| store.complete(claim, &response))).await;

    let lock = pool.begin_with("BEGIN IMMEDIATE").await.unwrap();
    let (retry, new) = (claim("k-0"), claim("new"));
    let (replay, late) = join(store.claim(&retry), timeout(SECOND / 2, store.claim(&new))).await;
    assert!(matches!(replay.unwrap(), ClaimOutcome::Existing(_)) && late.is_err());
    tokio::time::sleep(SECOND).await;
    lock.commit().await.unwrap();
    assert_eq!(store.claim(&claim("new")).await.unwrap(), ClaimOutcome::granted(1));
}

#[tokio::test]
async fn a_url_or_a_private_database_is_refused_at_once() {
    for url in ["sqlite:keys.db", "sqlite::memory:"] {
        assert_names_cause(SqliteStore::open(url).await.unwrap_err(), Misconfigured, "not a URL");
    }
    for name in [":memory:", ""] {
        let pool = SqlitePool::connect_with(SqliteConnectOptions::new().filename(name)).await;
        let error = SqliteStore::builder().with_pool(pool.unwrap()).await.unwrap_err();
        assert_names_cause(error, Misconfigured, "private database");
    }
    let shared = SqlitePool::connect("sqlite::memory:").await.unwrap();
    Load::start(SqliteStore::builder().with_pool(shared).await.unwrap()).await.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn kills_under_load_lose_no_acknowledged_record() {
    let scratch = Scratch::new();
    let store = ["--store", &format!("sqlite:{}", scratch.file("store.db"))];
    let answers = Mutex::new(Vec::new());
    for round in 1..=4 {
        let mut instance = Example::start("messages", &store);
        let address = instance.address;
        let callers = (0..32).map(async |caller| {
            for key in (0..).map(|n| format!("{round}-{caller}-{n}")) {
                let Ok(reply) = send_to(address, sms(&key, "+15005550006")).await else { break };
                if reply.status == 202 {
                    answers.lock().unwrap().push((key, reply.text().to_owned()));
                }
            }
        });
        let kill = async {
            let is_due = || answers.lock().unwrap().len() >= round * 150;
            eventually("answers", async || is_due().then_some(())).await;
            instance.process.kill();
        };
        join(join_all(callers), kill).await;
    }
    let restarted = Example::start("messages", &store);
    for (key, answer) in answers.into_inner().unwrap() {
        restarted.send(sms(&key, "+15005550006")).await.is(&format!("202 {answer} (replay)"));
    }
    assert!(restarted.runs().is_empty());
}
