//! A handler that takes an `Attempt` refuses a request without a key as its layer would.

use axum::{Router, routing};
use http::{HeaderName, Response};
use tower::ServiceExt;
use tower_idempotency::{Attempt, IdempotencyLayerBuilder, MemoryStore, Profile};

use crate::support::*;

type Builder = IdempotencyLayerBuilder<MemoryStore>;

async fn send(layer: Builder, line: &str, headers: &[(&str, &str)]) -> Reply {
    let handler = routing::any(async |attempt: Attempt| attempt.key().to_vec());
    let router = Router::new().route("/", handler).layer(layer.build().unwrap());
    Reply::read(router.oneshot(request(line, headers, "")).await.unwrap()).await
}

fn own_header() -> Builder {
    builder().key_headers([HeaderName::from_static("request-key")])
}

fn own_form() -> Builder {
    builder().render_rejection(|rejection| {
        Response::builder().status(428).body(rejection.kind().code().into()).ok()
    })
}

#[tokio::test]
async fn its_refusal_is_the_one_that_require_key_gives() {
    let stripe = || builder().profile(Profile::stripe());
    let layers = [
        (builder as fn() -> Builder, "idempotency-key"),
        (own_header, "request-key"),
        (own_form, "key_missing"),
        (stripe, "idempotency_error"),
    ];
    for (layer, words) in layers {
        for headers in [&[][..], &[("content-type", "application/grpc")]] {
            let extracted = send(layer(), "POST /", headers).await;
            let required = send(layer().require_key(true), "POST /", headers).await;
            if headers.is_empty() {
                extracted.says(words);
            }
            assert_eq!(
                (extracted.status, extracted.headers, extracted.body),
                (required.status, required.headers, required.body)
            );
        }
    }
}

#[tokio::test]
async fn only_the_layers_own_header_counts_as_a_key() {
    send(own_header(), "POST /", &[("request-key", "k")]).await.is("200 k");
    let other = send(own_header(), "POST /", &[("idempotency-key", "k")]).await;
    other.is("400 key_missing").says("request-key");
    let uncovered = send(own_header(), "GET /", &[("request-key", "k")]).await;
    assert_eq!(uncovered.says("no idempotency layer covers").status, 500);
}
