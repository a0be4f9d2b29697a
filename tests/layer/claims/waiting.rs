use std::time::Duration;

use http::StatusCode;
use tokio::time::{Instant, sleep};
use tower_idempotency::{IdempotencyLayer, IdempotencyStore, MemoryStore, Workspace};

use crate::support::*;

fn waiting<St: IdempotencyStore>(store: St) -> IdempotencyLayer<St> {
    let layer = IdempotencyLayer::builder(store, Workspace::single());
    layer.wait_for_in_flight(10 * SECOND).build().unwrap()
}

/// How long after the first request's end a waiting duplicate is answered.
async fn wake_up_delay<St: IdempotencyStore + Clone>(store: St) -> Duration {
    let (first, gate) = App::gated(waiting(store.clone()));
    let second = App::counting(waiting(store));
    first.start_and_leave(post("k")).await;
    let duplicate = tokio::spawn(second.send(post("k")));
    sleep(5 * SECOND).await;
    gate.open();
    let opened = Instant::now();
    duplicate.await.unwrap().is("200 run 1 (replay)");
    assert_eq!(second.runs(), 0);
    opened.elapsed()
}

#[tokio::test(start_paused = true)]
async fn a_duplicate_is_woken_at_once_in_memory_and_soon_across_instances() {
    assert_eq!(wake_up_delay(MemoryStore::new()).await, Duration::ZERO);
    assert!(wake_up_delay(ModelStore::default()).await <= SECOND / 4);
}

#[tokio::test(start_paused = true)]
async fn waiting_is_bounded_and_a_mismatch_does_not_wait() {
    let (app, _gate) = App::gated(waiting(MemoryStore::new()));
    app.start_and_leave(post("k")).await;
    let start = Instant::now();
    app.send(request("POST /", &[("idempotency-key", "k")], "other")).await.is("409 key_reused");
    app.send(post("k")).await.is("409 in_flight");
    assert_eq!(start.elapsed(), 10 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn one_waiter_runs_when_the_first_request_fails() {
    let app = App::new(waiting(MemoryStore::new()), async |run, _| {
        sleep(SECOND).await;
        (if run == 1 { StatusCode::BAD_GATEWAY } else { StatusCode::OK }, format!("run {run}"))
    });
    let replies = futures_util::future::join_all((0..4).map(|_| app.send(post("k")))).await;
    let mut summaries: Vec<_> = replies.iter().map(Reply::summary).collect();
    summaries.sort();
    assert_eq!(summaries, ["200 run 2", "200 run 2 (replay)", "200 run 2 (replay)", "502 run 1"]);
}
