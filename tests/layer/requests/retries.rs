//! Retries as proxies, SDKs and pollers really send them.

use axum::extract::Request;
use http::{HeaderName, StatusCode};
use tokio::time::sleep;
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, MemoryStore, OnFailure, Profile, Workspace,
    store::RecordId,
};

use crate::support::*;

#[tokio::test]
async fn a_header_that_was_joined_with_itself_is_one_key() {
    for (first, second, runs) in [
        ("K, K", "K", 1),
        ("K", "K,K , K", 1),
        (r#""K", "K""#, "K", 1),
        ("a, b, a, b", "a, b", 1),
        ("a, b", "a", 2),
        ("a, b", "b", 2),
        ("K, KK", "K", 2),
        ("K, K,", "K", 2),
    ] {
        for profile in [Profile::default(), Profile::ietf()] {
            let app = App::counting(builder().profile(profile).build().unwrap());
            app.send(post(first)).await.is("200 run 1");
            assert_eq!(app.send(post(second)).await.status, 200);
            assert_eq!(app.runs(), runs, "{first} then {second}");
        }
    }
}

#[tokio::test]
async fn a_record_under_the_joined_value_is_still_found() {
    for is_per_endpoint in [false, true] {
        let layer =
            IdempotencyLayer::builder(MemoryStore::new(), Workspace::from_fn(|_| Some("a")));
        let layer = layer.keys_per_endpoint(is_per_endpoint).build().unwrap();
        let app = App::counting(layer.clone());
        // Quotes keep the value whole, which is how format version 1 took it without them.
        app.send(post(r#""K, K""#)).await.is("200 run 1");
        let record = layer.store().lookup(&RecordId::new("a", "K, K")).await.unwrap();
        assert_eq!(record.is_some(), !is_per_endpoint);
        app.send(post("K, K")).await.is("200 run 1 (replay)");
    }
}

#[tokio::test(start_paused = true)]
async fn a_poller_gets_a_response_that_came_just_before_its_expiry() {
    async fn check<St: IdempotencyStore>(store: St) {
        let layer = IdempotencyLayer::builder(store, Workspace::single()).ttl(100 * SECOND);
        let (app, gate) = App::gated(layer.build().unwrap());
        let first = app.start(post("k")).await;
        sleep(99 * SECOND).await;
        app.send(post("k")).await.is("409 in_flight");
        gate.open();
        first.await.unwrap().is("200 run 1");
        sleep(2 * SECOND).await;
        app.send(post("k")).await.is("200 run 1 (replay)");
    }
    check(MemoryStore::new()).await;
    check(ModelStore::default()).await;
}

#[tokio::test]
async fn a_redirect_of_the_same_request_frees_the_key_unless_an_effect_is_marked() {
    for (status, has_effect, is_free) in
        [(307, false, true), (308, false, true), (307, true, false), (303, false, false)]
    {
        for profile in [Profile::ietf(), Profile::stripe()] {
            let layer = builder().profile(profile).build().unwrap();
            let app = App::new(layer, move |run, request: Request| async move {
                if has_effect {
                    request.extensions().get::<Attempt>().unwrap().mark_effect();
                }
                StatusCode::from_u16(if run == 1 { status } else { 201 }).unwrap()
            });
            assert_eq!(app.send(post("k")).await.status, status);
            let moved = request("POST /moved", &[("idempotency-key", "k")], "payload");
            assert_eq!(app.send(moved).await.status == 201, is_free, "{status} {has_effect}");
            assert_eq!(app.send(post("k")).await.is_replay(), !is_free);
            assert_eq!(app.runs(), 1 + usize::from(is_free));
        }
    }
}

#[tokio::test]
async fn a_replayed_failure_says_that_no_retry_will_help() {
    // The 409 stands for an `in_flight` that the handler passed on from another service. It is
    // saved only because the handler says so.
    for (status, said, replayed) in
        [(500, None, Some("false")), (409, Some("true"), Some("false")), (201, None, None)]
    {
        let layer = builder().on_failure(OnFailure::Replay).build().unwrap();
        let app = App::new(layer, move |_, _| async move {
            let header = said.map(|said| [(HeaderName::from_static("x-should-retry"), said)]);
            let keep = said.map(|_| tower_idempotency::Recording::Keep);
            (StatusCode::from_u16(status).unwrap(), header, keep, ())
        });
        assert_eq!(app.send(post("k")).await.header("x-should-retry"), said);
        assert_eq!(app.send(post("k")).await.header("x-should-retry"), replayed, "{status}");
        assert_eq!(app.runs(), 1);
    }
}

#[tokio::test]
async fn the_parameters_of_a_content_type_are_not_compared() {
    let app = App::counting(layer(MemoryStore::new()));
    let body = "--b\r\nContent-ID: <x>\r\n\r\n1\r\n--b\r\nContent-ID: <y>\r\n\r\n2\r\n--b--\r\n";
    for (content_type, expected) in [
        (r#"multipart/related; boundary=b; start="<x>""#, "200 run 1"),
        (r#"multipart/related; boundary=b; start="<y>""#, "200 run 1 (replay)"),
        ("multipart/mixed; boundary=b", "409 key_reused"),
    ] {
        let headers = [("idempotency-key", "k"), ("content-type", content_type)];
        app.send(request("POST /", &headers, body)).await.is(expected);
    }
}
