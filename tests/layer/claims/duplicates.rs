use std::convert::Infallible;

use futures_util::future::join_all;
use http::{Response, StatusCode};
use tokio::time::advance;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_idempotency::{
    Attempt, IdempotencyStore, MemoryStore, Outcome, Rejection, RejectionKind,
    store::{RecordId, RecordState},
};

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_duplicates_run_once() {
    for protocol in PROTOCOLS {
        let app = App::counting(layer(MemoryStore::new()));
        let server = Server::start(&app.router).await;
        let replies = join_all((0..64).map(|_| server.send(protocol, post("k")))).await;
        let count = |summary| replies.iter().filter(|reply| reply.summary() == summary).count();
        assert_eq!(count("200 run 1"), 1);
        assert_eq!(count("200 run 1 (replay)") + count("409 in_flight"), 63);
        assert_eq!(app.runs(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_mismatch_is_reported_before_in_flight() {
    let (app, gate) = App::gated(layer(MemoryStore::new()));
    let first = app.start(post("k")).await;

    let duplicate = app.send(post("k")).await;
    duplicate.is("409 in_flight");
    assert_eq!(duplicate.header("retry-after"), Some("1"));
    assert_eq!(duplicate.header("x-should-retry"), Some("true"));
    assert_eq!(duplicate.json()["status"], 409);

    let other = app.send(request("POST /", &[("idempotency-key", "k")], "other")).await;
    other.is("409 key_reused");
    assert_eq!(other.header("retry-after"), None);
    assert_eq!(other.header("x-should-retry"), Some("false"));
    assert_eq!(other.extensions.get().map(Rejection::kind), Some(RejectionKind::KeyReused));

    gate.open();
    assert_eq!(first.await.unwrap().extensions.get(), Some(&Outcome::Executed));
    assert_eq!(app.send(post("k")).await.extensions.get(), Some(&Outcome::Replayed));
    assert_eq!(app.runs(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_record_lasts_a_day_from_first_use_and_replays_do_not_extend_it() {
    let (app, gate) = App::gated(layer(MemoryStore::new()));
    let first = app.start(post("k")).await;
    advance(DAY / 2).await;
    gate.open();
    first.await.unwrap().is("200 run 1");

    advance(DAY / 2 - SECOND).await;
    app.send(post("k")).await.is("200 run 1 (replay)");
    advance(SECOND).await;
    app.send(post("k")).await.is("200 run 2");
}

#[tokio::test(start_paused = true)]
async fn a_record_does_not_expire_under_its_handler() {
    let (app, gate) = App::gated(layer(MemoryStore::new()));
    let first = app.start(post("k")).await;
    advance(2 * DAY).await;
    app.send(post("k")).await.is("409 in_flight");
    gate.open();
    first.await.unwrap().is("200 run 1");
    app.send(post("k")).await.is("200 run 1 (replay)");
}

#[tokio::test]
async fn the_handler_sees_its_attempt() {
    let app = App::new(layer(MemoryStore::new()), async |_, request| {
        let attempt = request.extensions().get::<Attempt>().unwrap();
        assert_eq!((attempt.key_str(), attempt.number()), (Some("a b"), 1));
        assert!(!attempt.is_takeover() && !attempt.is_lease_lost());
        assert_ne!(attempt.derive_key("charge"), attempt.derive_key("refund"));
        (StatusCode::BAD_GATEWAY, attempt.derive_key("charge"))
    });
    assert_eq!(app.send(post("\"a b\"")).await.body, app.send(post("a b")).await.body);
    assert_eq!(app.runs(), 2);
}

#[tokio::test]
async fn an_operator_can_look_a_key_up_and_forget_it() {
    let layer = layer(MemoryStore::new());
    let app = App::counting(layer.clone());
    app.send(post("k")).await.is("200 run 1");

    let id = layer.record_id(post("k")).await.unwrap();
    assert_eq!(id, RecordId::new("", "k"));
    let record = layer.store().lookup(&id).await.unwrap().unwrap();
    let RecordState::Finished(response) = record.state() else { panic!("{record:?}") };
    assert_eq!(response.status(), Some(StatusCode::OK));

    assert!(layer.store().forget(&id).await.unwrap());
    app.send(post("k")).await.is("200 run 2");
}

#[tokio::test]
async fn the_service_that_was_polled_ready_is_the_one_called() {
    // The limit panics if it is called without the permit that `poll_ready` took.
    let handler = service_fn(async |_| Ok::<_, Infallible>(Response::new("done".to_owned())));
    let limited = ServiceBuilder::new().concurrency_limit(1).service(handler);
    let service = layer(MemoryStore::new()).layer(limited);
    for (key, summary) in [("a", "200 done"), ("a", "200 done (replay)"), ("b", "200 done")] {
        Reply::read(service.clone().oneshot(post(key)).await.unwrap()).await.is(summary);
    }
}
