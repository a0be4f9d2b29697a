use axum::{Router, routing};
use tower::ServiceExt;
use tower_idempotency::{Attempt, MemoryStore, OnFailure};

use crate::support::*;

#[tokio::test]
async fn a_clone_further_in_does_not_claim_again() {
    let layer = layer(MemoryStore::new());
    let app = App::counting(layer.clone()).map(|app| app.layer(layer));
    app.send(post("k")).await.is("200 run 1");
    app.send(post("k")).await.is("200 run 1 (replay)");
}

#[tokio::test]
async fn another_layer_further_in_refuses_and_leaves_the_key_free() {
    let outer = builder().on_failure(OnFailure::Replay).record_if(|_| true).build().unwrap();
    let app = App::counting(layer(MemoryStore::new())).map(|app| app.layer(outer.clone()));
    app.send(post("k")).await.is("500 layer_conflict");
    assert_eq!(app.runs(), 0);
    App::counting(outer).send(post("k")).await.is("200 run 1");
}

#[tokio::test]
async fn the_extractor_gives_the_attempt_or_asks_for_a_key() {
    let router = Router::new()
        .route("/", routing::post(async |attempt: Attempt| attempt.key().to_vec()))
        .route("/optional", routing::post(async |key: Option<Attempt>| key.is_some().to_string()))
        .layer(layer(MemoryStore::new()))
        .route("/uncovered", routing::post(async |_: Attempt| ()));
    for (sent, summary) in [
        (post("k"), "200 k"),
        (request("POST /", &[], ""), "400 key_missing"),
        (request("POST /optional", &[], ""), "200 false"),
        (request("POST /optional", &[("idempotency-key", "o")], ""), "200 true"),
        (
            request("POST /uncovered", &[("idempotency-key", "u")], ""),
            "500 The handler takes an `Attempt`, but no idempotency layer covers the request.",
        ),
    ] {
        Reply::read(router.clone().oneshot(sent).await.unwrap()).await.is(summary);
    }
}
