//! Middleware that rewrites a request's URI on its way to the layer.

use axum::{Router, extract::Request, middleware::map_request};
use http::StatusCode;
use tower_idempotency::{Attempt, MemoryStore, OnFailure, Recording};

use crate::support::*;

fn keyed(line: &str) -> Request {
    request(line, &[("idempotency-key", "k")], "")
}

/// Drops the query and a final slash, and knows `/transfers` as an old name.
fn tidied(router: Router) -> Router {
    router.layer(map_request(async |mut request: Request| {
        let path = request.uri().path().trim_end_matches('/').replace("transfers", "payouts");
        *request.uri_mut() = if path.is_empty() { "/" } else { &path }.parse().unwrap();
        request
    }))
}

#[tokio::test]
async fn a_route_keeps_its_settings_under_nest() {
    for (pattern, mount, sent) in [
        ("/v1/payouts", "/v1", "/v1/payouts?source=app"),
        ("/v1/payouts", "/v1", "/v1/payouts/"),
        ("/v1/payouts", "/v1", "/v1/payouts/?source=app"),
        ("/v1/payouts", "/v1", "/v1/transfers"),
        ("/v1/payouts/", "/v1", "/v1/payouts/"),
        ("/v1/payouts", "/v1/payouts", "/v1/payouts/"),
        ("/v1/payouts", "/v1/payouts", "/v1/payouts?source=app"),
        ("/v1/payouts", "/{version}", "/v1/payouts/"),
        ("/{version}/payouts", "/{version}", "/v1/transfers"),
    ] {
        let layer =
            builder().route(pattern, |route| route.require_key(true).on_failure(OnFailure::Replay));
        let app = App::new(layer.build().unwrap(), async |_, _| StatusCode::BAD_GATEWAY)
            .map(|router| Router::new().nest_service(mount, tidied(router)));
        let line = format!("POST {sent}");
        let answers = [request(&line, &[], ""), keyed(&line), keyed(&line)];
        for (request, answer) in
            answers.into_iter().zip(["400 key_missing", "502 ", "502  (replay)"])
        {
            assert_eq!(app.send(request).await.summary(), answer, "{pattern} {mount} {sent}");
        }
        assert_eq!(app.runs(), 1);
    }
}

#[tokio::test]
async fn a_sub_request_does_not_take_its_parents_route() {
    let layer = builder().route("/batch", |route| route.cover(false));
    let app = App::counting(layer.build().unwrap());
    for answer in ["200 run 1", "200 run 1 (replay)"] {
        let mut request = keyed("POST /pay");
        request.extensions_mut().insert(axum::extract::OriginalUri("/batch".parse().unwrap()));
        app.send(request).await.is(answer);
    }
}

#[tokio::test]
async fn two_clones_with_a_rewrite_between_them_run_once() {
    for line in ["POST /transfers", "POST /payouts/", "POST /payouts?source=app"] {
        let uncovered = builder().route("/payouts", |route| route.cover(false));
        let uncovered = uncovered.route("/payouts/", |route| route.cover(true));
        let uncovered = (line != "POST /payouts?source=app").then(|| uncovered.build().unwrap());
        for layer in [layer(MemoryStore::new())].into_iter().chain(uncovered) {
            let app = App::new(layer.clone(), async |run, request: Request| {
                format!(
                    "run {run} as attempt {}",
                    request.extensions().get::<Attempt>().unwrap().number()
                )
            });
            let app = app.map(|router| tidied(router).layer(layer));
            app.send(keyed(line)).await.is("200 run 1 as attempt 1");
            app.send(keyed(line)).await.is("200 run 1 as attempt 1 (replay)");
        }
    }
}

#[tokio::test]
async fn two_clones_that_each_keep_a_record_both_withhold_a_secret() {
    let layer = builder().keys_per_endpoint(true).build().unwrap();
    let app = App::new(layer.clone(), async |_, _| (Recording::Withhold, "a secret"))
        .map(|router| tidied(router).layer(layer));
    app.send(keyed("POST /transfers")).await.is("200 a secret");
    app.send(keyed("POST /transfers")).await.is("410 response_not_stored");
    assert_eq!(app.runs(), 1);
}
