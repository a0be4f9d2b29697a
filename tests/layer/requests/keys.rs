use http::{HeaderValue, Method};
use tower_idempotency::MemoryStore;

use crate::support::*;

#[tokio::test]
async fn keys_as_clients_send_them_are_accepted() {
    let (sha256, longest, accented) = ("ab".repeat(32), "k".repeat(255), "é".repeat(255));
    let keys =
        ["order:1", "a b", "A B", "1", "a,b", "'; --", "\"open", &sha256, &longest, &accented];
    for protocol in PROTOCOLS {
        let app = App::counting(layer(MemoryStore::new()));
        let server = Server::start(&app.router).await;
        for (key, run) in keys.iter().zip(1..) {
            server.send(protocol, post(key)).await.is(&format!("200 run {run}"));
            server.send(protocol, post(key)).await.is(&format!("200 run {run} (replay)"));
        }
        let mut latin1 = post("");
        latin1.headers_mut().insert("idempotency-key", HeaderValue::from_bytes(b"\xe9").unwrap());
        server.send(protocol, latin1).await.is("200 run 11");
    }
}

#[tokio::test]
async fn both_headers_and_both_spellings_carry_one_key() {
    let app = App::counting(layer(MemoryStore::new()));
    app.send(post("k")).await.is("200 run 1");
    for headers in [
        &[("x-idempotency-key", "k")][..],
        &[("idempotency-key", "\"k\"")],
        &[("idempotency-key", "k"), ("idempotency-key", "k"), ("x-idempotency-key", "\"k\"")],
    ] {
        app.send(request("POST /", headers, "payload")).await.is("200 run 1 (replay)");
    }
}

#[tokio::test]
async fn an_invalid_key_is_refused_with_its_cause() {
    let app = App::counting(layer(MemoryStore::new()));
    app.send(post("")).await.is("400 key_invalid").says("empty");
    app.send(post(&"k".repeat(256))).await.is("400 key_invalid").says("too long");
    for second in ["idempotency-key", "x-idempotency-key"] {
        let two = request("POST /", &[("idempotency-key", "a"), (second, "b")], "");
        app.send(two).await.is("400 key_invalid").says("two different");
    }
    assert_eq!(app.runs(), 0);
}

#[tokio::test]
async fn a_required_key_is_required_only_of_covered_requests() {
    let layer = builder().require_key(true).methods([Method::PUT]);
    let app = App::counting(layer.cover_if(|head| head.uri.path() != "/open").build().unwrap());
    app.send(request("PUT /", &[], "")).await.is("400 key_missing").says("idempotency-key");
    app.send(request("PUT /open", &[], "")).await.is("200 run 1");
    app.send(request("POST /", &[("idempotency-key", "")], "")).await.is("200 run 2");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_not_covered_is_not_buffered() {
    let app = App::counting(builder().max_request_bytes(0).build().unwrap());
    for (line, headers) in [("POST /", &[][..]), ("GET /", &[("idempotency-key", "k")])] {
        let (_never_ends, body) = stream();
        assert_eq!(app.send(request(line, headers, body)).await.status, 200);
    }
    assert_eq!(app.runs(), 2);
}
