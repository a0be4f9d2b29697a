//! A gRPC server's word on when to retry.

use std::time::Duration;

use tower_idempotency::{
    Recording,
    client::{Backoff, KeyLayer, RetryLayer, random_key},
};

use super::script::exchange;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_pushback_sets_the_pause_or_ends_the_call() {
    for (answers, attempts_at) in [
        (&["503|grpc-retry-pushback-ms: 250", "200"][..], &[0, 250][..]),
        (&["503|grpc-retry-pushback-ms: 7000|retry-after: 1", "200"], &[0, 7000]),
        (&["503|grpc-retry-pushback-ms: -1", "200"], &[0]),
        (&["503|grpc-retry-pushback-ms: soon", "200"], &[0]),
        (&["400|grpc-retry-pushback-ms: 250", "200"], &[0]),
    ] {
        let backoff = Backoff::linear(2 * SECOND, 60 * SECOND);
        let done =
            exchange(RetryLayer::builder().backoff(backoff).build().unwrap(), post("k"), answers)
                .await;
        let expected: Vec<_> = attempts_at.iter().map(|at| Duration::from_millis(*at)).collect();
        assert_eq!(
            done.seen.iter().map(|seen| seen.at).collect::<Vec<_>>(),
            expected,
            "{answers:?}"
        );
    }
}

/// gRPC counts each "never" against the channel's retries, whatever the code.
#[tokio::test]
async fn only_a_code_that_clients_retry_is_told_never_to() {
    let call = |key: &str, body: &'static str| {
        request("POST /", &[("idempotency-key", key), ("content-type", "application/grpc")], body)
    };
    let app = App::new(builder().build().unwrap(), async |_, request: axum::extract::Request| {
        let code = request.headers()["idempotency-key"].to_str().unwrap().to_owned();
        ([("content-type", "application/grpc".into()), ("grpc-status", code)], Recording::Keep, ())
    });
    let advice = async |key: &str, body| {
        let reply = app.send(call(key, body)).await;
        assert_eq!(reply.header("x-should-retry"), Some("false"));
        let fields = ["grpc-status", "grpc-retry-pushback-ms"].map(|name| reply.header(name));
        fields.into_iter().flatten().collect::<Vec<_>>().join(" ")
    };
    for code in 1..=16 {
        let key = code.to_string();
        app.send(call(&key, "")).await;
        let never = if [1, 2, 4, 8, 10, 13, 14, 15].contains(&code) { " -1" } else { "" };
        assert_eq!(advice(&key, "").await, format!("{code}{never}"));
    }
    assert_eq!(advice("", "").await, "3");
    assert_eq!(advice("14", "another payload").await, "6");
    assert_eq!(app.runs(), 16);
}

#[tokio::test]
async fn a_generator_can_quote_its_keys() {
    let keys = KeyLayer::new().generator(|| Ok(format!("\"{}\"", random_key()?)));
    let done = exchange(
        RetryLayer::builder().keys(keys).build().unwrap(),
        request("POST /", &[], ""),
        &["200"],
    )
    .await;
    let key = done.seen[0].headers["idempotency-key"].as_bytes();
    assert!(matches!(key, [b'"', uuid @ .., b'"'] if uuid.len() == 36));
}
