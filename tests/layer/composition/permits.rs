//! A concurrency limit inside the layer is for handlers alone.

use axum::{Router, routing};
use tokio::time::{sleep, timeout};
use tower::{Layer, Service, ServiceExt, limit::ConcurrencyLimit};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_rejection_or_a_replay_gives_the_permit_back() {
    let inner = Router::new().route("/", routing::post(async || "ran"));
    let layer = builder().require_key(true).build().unwrap();
    let service = layer.layer(ConcurrencyLimit::new(inner, 1));
    // Each stands for a connection that stays open.
    let mut kept = Vec::new();
    for (sent, expected) in [
        (post(""), "400 key_invalid"),
        (request("POST /", &[], ""), "400 key_missing"),
        (post("k"), "200 ran"),
        (post("k"), "200 ran (replay)"),
        (request("POST /", &[("idempotency-key", "k")], "other"), "409 key_reused"),
        (post("j"), "200 ran"),
    ] {
        let mut service = service.clone();
        let ready = ServiceExt::<axum::extract::Request>::ready(&mut service);
        timeout(SECOND, ready).await.expect("the permit is held").unwrap();
        Reply::read(service.call(sent).await.unwrap()).await.is(expected);
        kept.push(service);
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiting_duplicate_holds_no_permit_and_takes_one_to_run() {
    let layer = builder().wait_for_in_flight(60 * SECOND).build().unwrap();
    let first = App::new(layer.clone(), async |_, _| {
        sleep(10 * SECOND).await;
        http::StatusCode::BAD_GATEWAY
    });
    first.start_and_leave(post("k")).await;

    let start = tokio::time::Instant::now();
    let slow = routing::post(async || sleep(20 * SECOND).await);
    let service = layer.layer(ConcurrencyLimit::new(Router::new().route("/", slow), 1));
    let duplicate = tokio::spawn(service.clone().oneshot(post("k")));
    sleep(SECOND).await;
    assert_eq!(service.oneshot(post("other")).await.unwrap().status(), 200);
    assert_eq!(start.elapsed().as_secs(), 21);
    assert_eq!(duplicate.await.unwrap().unwrap().status(), 200);
    assert_eq!(start.elapsed().as_secs(), 41);
}
