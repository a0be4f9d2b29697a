//! Keys that come from the body, and keys that the application checks.

use axum::{body::to_bytes, extract::Request};
use serde_json::Value;
use tower_idempotency::{IdempotencyLayerBuilder, MemoryStore, Payload};

use crate::support::{Protocol::*, *};

fn by_request_id() -> IdempotencyLayerBuilder<MemoryStore> {
    builder().key_from(|_, body| {
        Some(serde_json::from_slice::<Value>(body).ok()?["request_id"].as_str()?.to_owned())
    })
}

fn json(body: impl AsRef<[u8]>) -> Request {
    request("POST /", &[("content-type", "application/json")], body.as_ref().to_vec())
}

#[tokio::test]
async fn the_id_in_the_body_is_the_key_and_the_handler_gets_the_body_whole() {
    for protocol in PROTOCOLS {
        let app = App::new(by_request_id().build().unwrap(), async |run, request: Request| {
            format!("run {run} of {}", to_bytes(request.into_body(), 99).await.unwrap().len())
        });
        let server = Server::start(&app.router).await;
        for (body, answer) in [
            (r#"{"request_id":"a"}"#, "200 run 1 of 18"),
            (r#"{"request_id":"a"}"#, "200 run 1 of 18 (replay)"),
            (r#"{"request_id":"a","amount":5}"#, "409 key_reused"),
            // A header's quotes and commas mean nothing here.
            (r#"{"request_id":"\"a\""}"#, "200 run 2 of 22"),
            (r#"{"request_id":"a, a"}"#, "200 run 3 of 21"),
            ("{}", "200 run 4 of 2"),
            ("{}", "200 run 5 of 2"),
        ] {
            server.send(protocol, json(body)).await.is(answer);
        }
    }
}

#[tokio::test]
async fn a_body_without_a_usable_id_is_told_why() {
    let app = App::counting(by_request_id().require_key(true).build().unwrap());
    let server = Server::start(&app.router).await;
    let long = format!(r#"{{"request_id":"{}"}}"#, "x".repeat(256));
    let cases: [(&[u8], _, _); 8] = [
        (b"", "400 key_missing", "none was found"),
        (b"{}", "400 key_missing", "none was found"),
        (b"{\n  oops", "400 key_missing", "not valid JSON: see line 2, column 3"),
        (b"\xef\xbb\xbf{\"request_id\":\"a\"}", "400 key_missing", "byte-order mark"),
        (b"\xff\xfe{\0}\0", "400 key_missing", "byte-order mark"),
        (b"{\"request_id\":\"a\",\"to\":\"Jos\xe9\"}", "400 key_missing", "line 1, column 28"),
        (br#"{"request_id":""}"#, "400 key_invalid", "empty"),
        (long.as_bytes(), "400 key_invalid", "too long"),
    ];
    for (body, answer, cause) in cases {
        server.send(Http1, json(body)).await.is(answer).says(cause);
    }
    assert_eq!(app.runs(), 0);
}

#[tokio::test]
async fn a_check_holds_for_keys_from_headers_and_bodies() {
    const UUID: &str = "0b0c6f0e-5f0a-4b57-9d53-1f4c1d2a7e90";
    let in_body = |key: &str| json(format!(r#"{{"request_id":"{key}"}}"#));
    for (builder, keyed) in [(builder(), post as fn(&str) -> Request), (by_request_id(), in_body)] {
        let layer = builder.check_key("a UUID", |key| uuid::Uuid::try_parse(key).is_ok());
        let server = Server::start(&App::counting(layer.build().unwrap()).router).await;
        server.send(Http1, keyed("1")).await.is("400 key_invalid").says("must be a UUID.");
        server.send(Http1, keyed(UUID)).await.is("200 run 1");
        server.send(Http1, keyed(UUID)).await.is("200 run 1 (replay)");
    }
}

#[test]
fn a_key_cannot_come_from_an_unread_body() {
    let route = by_request_id().route("/files", |route| route.payload(Payload::unread()));
    for builder in [by_request_id().payload(Payload::unread()), route] {
        assert!(builder.build().unwrap_err().to_string().contains("key_from"));
    }
}
