//! A request that has a live attempt keeps it, and one claim, through every layer.

use axum::{extract::Request, middleware::map_request, response::Response};
use tower::ServiceExt;
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, MemoryStore, OnFailure, Runner, Workspace,
};

use crate::support::{shop::*, *};

/// Takes its key as optional, and fails after its steps in the first run.
fn lenient(layer: IdempotencyLayer<MemoryStore>) -> (App, Calls) {
    let calls = Calls::default();
    let made = calls.clone();
    let app = App::new(layer, move |run, request: Request| {
        let attempt = request.extensions().get().cloned().unwrap_or_else(Attempt::keyless);
        checkout_that_fails_once(run, attempt, made.clone())
    });
    (app, calls)
}

async fn send_with(attempt: &Attempt, app: &App, mut request: Request) -> Result<Response, ()> {
    request.extensions_mut().insert(attempt.clone());
    app.router.clone().oneshot(request).await.map_err(drop)
}

#[tokio::test]
async fn a_resumed_attempt_that_is_sent_through_the_router_reaches_the_handler() {
    let (key, own, other) =
        (("idempotency-key", "k"), ("authorization", "acme"), ("authorization", "reconciler"));
    for headers in [&[][..], &[key], &[key, own], &[key, other]] {
        let layer = IdempotencyLayer::builder(MemoryStore::new(), Workspace::credentials());
        let layer = layer.track_unfinished(MONTH).require_key(headers.is_empty()).build().unwrap();
        let (app, calls) = lenient(layer.clone());
        let app = app.map(|router| router.layer(layer.clone()));
        app.send(request("POST /", &[key, own], "payload")).await.is("502 ");

        let page = layer.store().unfinished(None, 1).await.unwrap();
        let (router, again) = (app.clone(), request("POST /", headers, ""));
        let work = async move |attempt| send_with(&attempt, &router, again).await;
        layer.resume(&page.records()[0], work).await.unwrap();
        app.send(request("POST /", &[key, own], "payload")).await.is("200 charge#1 sms#1 (replay)");
        calls.are("charge sms");
    }
}

#[tokio::test]
async fn a_jobs_attempt_that_is_sent_through_a_router_reaches_the_handler() {
    let (runner, (app, calls)) =
        (Runner::new(MemoryStore::new()), lenient(layer(MemoryStore::new())));
    for is_success in [false, true] {
        let app = app.clone();
        let work = async move |attempt| {
            let response = send_with(&attempt, &app, request("POST /", &[], "")).await?;
            response.status().is_success().then_some(()).ok_or(())
        };
        assert_eq!(runner.run("acme", "k", "", work).await.is_ok(), is_success);
    }
    calls.are("charge sms");
}

#[tokio::test]
async fn an_inner_layer_that_only_passes_a_request_leaves_it_its_attempt() {
    for removed in
        [&["authorization"][..], &["idempotency-key"], &["authorization", "idempotency-key"]]
    {
        let outer = IdempotencyLayer::new(MemoryStore::new(), Workspace::credentials());
        let inner = builder().cover_if(|_| false).build().unwrap();
        let strip = map_request(async move |mut request: Request| {
            removed.iter().for_each(|name| _ = request.headers_mut().remove(*name));
            request
        });
        let (app, calls) = lenient(inner);
        let app = app.map(|router| router.layer(strip).layer(outer));
        let send =
            || app.send(request("POST /", &[("idempotency-key", "k"), ("authorization", "a")], ""));
        send().await.is("502 ");
        send().await.is("200 charge#1 sms#1");
        calls.are("charge sms");
    }
}

#[tokio::test]
async fn two_clones_with_a_rewrite_between_them_keep_one_record() {
    let layer = builder().keys_per_endpoint(true).on_failure(OnFailure::Replay);
    let layer = layer.track_unfinished(MONTH).build().unwrap();
    let rewrite = map_request(async |mut request: Request| {
        *request.uri_mut() = "/new".parse().unwrap();
        request
    });
    let (app, calls) = lenient(layer.clone());
    let app = app.map(|router| router.layer(rewrite).layer(layer.clone()));
    app.send(post("k")).await.is("502 ");
    assert_eq!(layer.store().len(), 1);
    app.send(post("k")).await.is("200 charge#1 sms#1");
    calls.are("charge sms");
}

#[cfg(feature = "metrics")]
#[tokio::test]
async fn a_key_that_no_layer_has_seen_is_logged_although_the_attempt_is_optional() {
    use axum::{Router, routing::post as route};

    let telemetry = Telemetry::install(tracing::Level::ERROR);
    let handler = async |attempt: Option<Attempt>| attempt.is_some().to_string();
    let router = Router::new().route("/early", route(handler)).layer(layer(MemoryStore::new()));
    let router = router.route("/", route(handler).get(handler));
    let key = [("idempotency-key", "k")];
    for (line, headers, answer, is_logged) in [
        ("POST /early", &key[..], "200 true", false),
        ("POST /", &[], "200 false", false),
        ("GET /", &key, "200 false", false),
        ("POST /", &key, "200 false", true),
    ] {
        Reply::read(router.clone().oneshot(request(line, headers, "")).await.unwrap())
            .await
            .is(answer);
        assert_eq!(telemetry.log().contains("ERROR"), is_logged, "{line}");
    }
}

#[tokio::test]
async fn a_resumed_attempt_does_not_stand_in_for_another_key_or_outlast_its_run() {
    let from_body = builder().key_from(|_, body| String::from_utf8(body.to_vec()).ok());
    for builder in [builder(), from_body] {
        let layer = builder.track_unfinished(MONTH).build().unwrap();
        let keyed = |key: &'static str| request("POST /", &[("idempotency-key", key)], key);
        lenient(layer.clone()).0.send(keyed("k")).await.is("502 ");
        let app = App::counting(layer.clone());
        app.send(keyed("item")).await.is("200 run 1");

        let page = layer.store().unfinished(None, 1).await.unwrap();
        let (router, (sender, kept)) = (app.clone(), tokio::sync::oneshot::channel());
        let work = async move |attempt: Attempt| {
            sender.send(attempt.clone()).unwrap();
            send_with(&attempt, &router, keyed("item")).await
        };
        layer.resume(&page.records()[0], work).await.unwrap();
        let late = send_with(&kept.await.unwrap(), &app, keyed("k")).await.unwrap();
        Reply::read(late).await.is("200 run 1 (replay)");
        assert_eq!(app.runs(), 1);
    }
}
