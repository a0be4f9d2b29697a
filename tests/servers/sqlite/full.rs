//! Work that has started in a SQLite file that reaches `max_bytes`, and writes that fail.

use std::convert::Infallible;

use axum::{extract::Request, response::IntoResponse};
use futures_util::future::join_all;
use http::StatusCode;
use sqlx::{AssertSqlSafe, SqlitePool, sqlite::SqliteConnectOptions};
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, SqliteStore, Workspace,
    store::{Change, Resolution, StoredResponse},
};

use crate::{harness::*, support::*};

const LIMIT: u64 = 256 << 10;

async fn limited(scratch: &Scratch) -> SqliteStore {
    SqliteStore::builder().max_bytes(LIMIT).open(scratch.file("store.db")).await.unwrap()
}

async fn execute_in(scratch: &Scratch, sql: &str) {
    let options = SqliteConnectOptions::new().filename(scratch.file("store.db"));
    let pool = SqlitePool::connect_with(options).await.unwrap();
    sqlx::raw_sql(AssertSqlSafe(sql)).execute(&pool).await.unwrap();
}

/// Sends new keys until one is refused, and returns how many were not.
async fn fill(app: &App) -> usize {
    for key in 0..5000 {
        let reply = app.send(post(&format!("fill-{key}"))).await;
        if reply.status == 503 {
            reply.says("is full");
            return key;
        }
    }
    panic!("the limit is ignored");
}

#[tokio::test(flavor = "multi_thread")]
async fn running_handlers_save_their_responses() {
    let scratch = Scratch::new();
    let (store, gate) = (limited(&scratch).await, Gate::default());
    let held = gate.clone();
    let slow = App::new(layer(store.clone()), move |_, _| {
        let held = held.clone();
        async move {
            held.pass().await;
            [b'x'; 256]
        }
    });
    let send_all = || join_all((0..500).map(|key| slow.send(post(&key.to_string()))));
    let running = tokio::spawn(send_all());
    slow.until_runs(500).await;
    let quick = App::new(layer(store), async |_, _| [b'x'; 256]);
    fill(&quick).await;

    gate.open();
    running.await.unwrap();
    let replays = send_all().await.iter().filter(|reply| reply.is_replay()).count();
    assert_eq!((replays, slow.runs()), (500, 500));
    quick.send(post("new")).await.is("503 store_unavailable");
}

#[tokio::test(flavor = "multi_thread")]
async fn tracked_records_are_finished_and_then_free_their_space() {
    let scratch = Scratch::new();
    let builder = IdempotencyLayer::builder(limited(&scratch).await, Workspace::single());
    let layer = builder.track_unfinished(30 * DAY).build().unwrap();
    let charge = async |attempt: Attempt| {
        attempt.step("charge", async |_| Ok::<_, StatusCode>(attempt.number())).await
    };
    let app = App::new(layer.clone(), move |run, request: Request| async move {
        _ = charge(request.extensions().get::<Attempt>().unwrap().clone()).await;
        (StatusCode::BAD_GATEWAY, format!("run {run}"))
    });
    let records = fill(&app).await;

    // A caller's own retry is started work too.
    app.send(post("fill-0")).await.is(&format!("502 run {}", records + 1));
    let page = layer.store().unfinished(None, records).await.unwrap();
    assert_eq!(page.records().len(), records);
    for seen in page.records() {
        let finish = move |attempt: Attempt| async move {
            assert_eq!(charge(attempt.clone()).await.unwrap(), 1, "it was charged again");
            attempt.step("receipt", async |_| Ok::<_, StatusCode>("r".repeat(100))).await.unwrap();
            Ok::<_, Infallible>([b'x'; 256].into_response())
        };
        Reply::read(layer.resume(seen, finish).await.unwrap()).await;
    }
    for key in 0..records {
        assert!(app.send(post(&format!("fill-{key}"))).await.is_replay());
    }
    assert_eq!(app.runs(), records + 1);

    let two_days_pass = "UPDATE idempotency_records SET expires_at = expires_at - 2 * 86400000";
    execute_in(&scratch, two_days_pass).await;
    // A store sweeps as it starts.
    let restarted = App::counting(crate::support::layer(limited(&scratch).await));
    settled(|| restarted.send(post("new"))).await.is("200 run 1");
}

/// A test cannot make a sync fail. A type mismatch stands in for it, as another error whose code the
/// store does not know to mean that nothing was written.
#[tokio::test]
async fn only_a_known_refusal_says_that_a_write_did_not_apply() {
    let faults = [("INSERT INTO other VALUES ('text')", true), ("SELECT RAISE(ABORT, '')", false)];
    for (fault, may_have_applied) in faults {
        let scratch = Scratch::new();
        let (store, first) = (limited(&scratch).await, claim("k"));
        store.claim(&first).await.unwrap();
        store.abandon(&first).await.unwrap();
        let seen = store.inspect(first.id()).await.unwrap().unwrap();
        let trigger = format!(
            "CREATE TABLE other (number INTEGER PRIMARY KEY);
            CREATE TRIGGER fault BEFORE UPDATE ON idempotency_records BEGIN {fault}; END"
        );
        execute_in(&scratch, &trigger).await;

        let finish = Change::Finish(StoredResponse::from_bytes(&b"done"[..]));
        let errors = [
            store.claim(&claim("k")).await.unwrap_err(),
            store.resume(&claim("k"), &seen).await.unwrap_err(),
            store.resolve(&Resolution::new(seen, DAY, finish)).await.unwrap_err(),
        ];
        assert_eq!(errors.map(|error| error.may_have_applied()), [may_have_applied; 3]);
    }
}
