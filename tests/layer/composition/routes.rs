//! Routes with settings of their own.

use std::time::Duration;

use axum::{
    Router,
    extract::{FromRequestParts, Request},
    middleware::{Next, from_fn},
    response::IntoResponse,
};
use http::{Method, StatusCode};
use tower_idempotency::{Attempt, OnFailure, Payload};

use crate::support::{Protocol::*, *};

fn keyed(line: &str, body: &'static str) -> Request {
    request(line, &[("idempotency-key", line)], body)
}

fn keyless(line: &str) -> Request {
    request(line, &[], "")
}

fn nested(routes: Router) -> Router {
    Router::new().nest_service("/v1", routes.clone()).nest_service("/v2", routes)
}

#[tokio::test]
async fn a_pattern_fits_the_whole_path_under_nest() {
    let layer = builder()
        .route("/v1/payouts/{id}", |route| route.require_key(true))
        .route("/v1/payouts/preview", |route| route.cover(false))
        .route("/v1", |route| route.require_key(true));
    let app = App::counting(layer.build().unwrap()).map(nested);
    let server = Server::start(&app.router).await;
    for protocol in PROTOCOLS {
        for line in ["POST /v1/payouts/1", "PUT /v1/payouts/a%2Fb?x=/", "POST /v1", "POST /v1?a"] {
            server.send(protocol, keyless(line)).await.is("400 key_missing");
        }
    }
    for (request, answer) in [
        (keyed("POST /v1/payouts/1", ""), "200 run 1"),
        (keyed("POST /v1/payouts/1", ""), "200 run 1 (replay)"),
        (keyless("POST /v2/payouts/1"), "200 run 2"),
        (keyless("GET /v1/payouts/1"), "200 run 3"),
        (keyed("POST /v1/payouts/preview", ""), "200 run 4"),
        (keyed("POST /v1/payouts/preview", ""), "200 run 5"),
    ] {
        server.send(Http1, request).await.is(answer);
    }
}

#[tokio::test]
async fn a_route_sets_its_payload_methods_and_coverage() {
    let layer = builder()
        .cover_if(|head| head.uri.path() != "/json")
        .route("/json", |route| route.cover(true).payload(Payload::canonical_json()))
        .route("/report", |route| route.methods([Method::GET]));
    let server = Server::start(&App::counting(layer.build().unwrap()).router).await;
    for (line, body, answer) in [
        ("POST /json", "[1]", "200 run 1"),
        ("POST /json", "[ 1 ]", "200 run 1 (replay)"),
        ("POST /bytes", "[1]", "200 run 2"),
        ("POST /bytes", "[ 1 ]", "409 key_reused"),
        ("GET /report", "", "200 run 3"),
        ("GET /report", "", "200 run 3 (replay)"),
    ] {
        server.send(Http1, keyed(line, body)).await.is(answer);
    }
    let elsewhere = request("POST /bytes", &[("idempotency-key", "POST /json")], "[1]");
    server.send(Http1, elsewhere).await.is("409 key_reused");
}

#[tokio::test]
async fn a_routes_failure_policy_reaches_the_attempt() {
    let layer = builder()
        .route("/v1/lapse", |route| route.on_failure(OnFailure::Lapse))
        .route("/v1/reject", |route| route.on_failure(OnFailure::Reject));
    let app = App::new(layer.build().unwrap(), async |run, request: Request| {
        match Attempt::from_request_parts(&mut request.into_parts().0, &()).await {
            Ok(attempt) => {
                let text = format!("run {run}, attempt {}", attempt.number());
                (StatusCode::BAD_GATEWAY, text).into_response()
            }
            Err(refusal) => refusal,
        }
    });
    let server = Server::start(&app.map(nested).router).await;
    for (line, answers) in [
        ("POST /v1/lapse", ["502 run 1, attempt 1", "502 run 2, attempt 2"]),
        ("POST /v2/lapse", ["502 run 3, attempt 1", "502 run 4, attempt 1"]),
        ("POST /v1/reject", ["502 run 5, attempt 1", "412 original_failed"]),
    ] {
        for answer in answers {
            server.send(Http1, keyed(line, "")).await.is(answer);
        }
    }
    server.send(Http1, keyless("POST /v1/lapse")).await.is("400 key_missing");
}

#[tokio::test(start_paused = true)]
async fn a_route_has_its_own_ttl() {
    let app = App::counting(builder().route("/long", |route| route.ttl(7 * DAY)).build().unwrap());
    app.send(keyed("POST /long", "")).await.is("200 run 1");
    app.send(keyed("POST /short", "")).await.is("200 run 2");
    tokio::time::advance(6 * DAY).await;
    app.send(keyed("POST /long", "")).await.is("200 run 1 (replay)");
    app.send(keyed("POST /short", "")).await.is("200 run 3");
}

#[tokio::test]
async fn the_shield_and_the_drain_cover_a_route_under_nest() {
    // Only the route covers GET, so the shield has to find it too.
    let layer = builder().route("/v1/report", |route| route.methods([Method::GET]));
    let (layer, finished) = (layer.build().unwrap(), Gate::default());
    let signal = finished.clone();
    let between = from_fn(move |request: Request, next: Next| {
        let signal = signal.clone();
        async move {
            let response = next.run(request).await;
            signal.open();
            response
        }
    });
    let (app, gate) = App::gated(layer.clone());
    let app = app.map(|routes| nested(routes).layer(between).layer(layer.shield()));
    app.start_and_leave(keyed("GET /v1/report", "")).await;

    let mut drain = std::pin::pin!(layer.drain());
    assert!(futures_util::FutureExt::now_or_never(&mut drain).is_none());
    gate.open();
    drain.await;
    tokio::time::timeout(90 * SECOND, finished.pass()).await.expect("the middleware was dropped");
    let server = Server::start(&app.router).await;
    server.send(Http1, keyed("GET /v1/report", "")).await.is("200 run 1 (replay)");
}

#[test]
fn a_bad_or_conflicting_pattern_is_named() {
    let many: String = (0..26).map(|number| format!("/{{p{number}}}")).collect();
    let bad = ["", "v1", "/:id", "/*rest", "/{id", "/id}", "/{}", "/{*a}/b", "/a?b", "/a b", &many];
    for pattern in bad.into_iter().chain(["/taken/{id}", "/taken/{other}"]) {
        let layer = builder().route("/taken/{id}", |route| route).route(pattern, |route| route);
        let error = layer.build().expect_err(pattern).to_string();
        assert!(error.contains("route") && error.contains(pattern), "{error}");
    }
    let error = builder().route("/a", |route| route.ttl(Duration::ZERO)).build().unwrap_err();
    assert!(error.to_string().contains("ttl") && error.to_string().contains("/a"), "{error}");
}
