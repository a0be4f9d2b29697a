//! The layer among tower-http's, in the order of `docs/layer.md`.

use axum::extract::Request;
use http::StatusCode;
use tokio::time::sleep;
use tower::ServiceBuilder;
use tower_http::{
    catch_panic::CatchPanicLayer,
    compression::CompressionLayer,
    cors::{AllowOrigin, CorsLayer},
    request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer},
    timeout::TimeoutLayer,
};
use tower_idempotency::MemoryStore;

use crate::support::*;

fn stack() -> App {
    let app = App::new(layer(MemoryStore::new()), async |run, request: Request| {
        match request.uri().path() {
            "/slow" => sleep(20 * SECOND).await,
            "/panics" if run == 1 => std::panic::resume_unwind(Box::new(())),
            _ => {}
        }
        format!("run {run}, padded to be worth compressing")
    });
    let outer = ServiceBuilder::new()
        .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
        .layer(PropagateRequestIdLayer::x_request_id())
        .layer(CorsLayer::new().allow_origin(AllowOrigin::mirror_request()))
        .layer(CatchPanicLayer::new())
        .layer(CompressionLayer::new())
        .layer(TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, 10 * SECOND));
    app.map(|app| app.layer(outer))
}

fn keyed(line: &str, headers: &[(&str, &str)]) -> Request {
    request(line, &[&[("idempotency-key", "k")], headers].concat(), "")
}

#[tokio::test]
async fn a_replay_gets_its_own_encoding_origin_and_request_id() {
    for protocol in PROTOCOLS {
        let server = Server::start(&stack().router).await;
        let browser = [("accept-encoding", "gzip"), ("origin", "https://a.example")];
        let first = server.send(protocol, keyed("POST /", &browser)).await;
        assert_eq!(first.header("content-encoding"), Some("gzip"));

        let plain =
            server.send(protocol, keyed("POST /", &[("origin", "https://b.example")])).await;
        plain.is("200 run 1, padded to be worth compressing (replay)");
        assert_eq!(plain.header("access-control-allow-origin"), Some("https://b.example"));
        assert_ne!(plain.headers["x-request-id"], first.headers["x-request-id"]);
        assert_eq!(server.send(protocol, keyed("POST /", &browser)).await.body, first.body);

        let rejected = server.send(protocol, keyed("POST /other", &browser)).await;
        assert_eq!(rejected.status, 409);
        assert_eq!(rejected.header("access-control-allow-origin"), Some("https://a.example"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_answers_the_caller_and_does_not_stop_the_run() {
    let app = stack();
    app.send(keyed("POST /slow", &[])).await.is("504 ");
    app.send(keyed("POST /slow", &[])).await.is("409 in_flight");
    sleep(11 * SECOND).await;
    assert!(app.send(keyed("POST /slow", &[])).await.says("run 1").is_replay());
}

#[tokio::test]
async fn a_caught_panic_frees_the_key() {
    let app = stack();
    assert_eq!(app.send(keyed("POST /panics", &[])).await.status, 500);
    app.send(keyed("POST /panics", &[])).await.says("run 2");
}
