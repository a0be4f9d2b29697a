use axum::{Router, body::Body, extract::Request};
use bytes::Bytes;
use http::{HeaderMap, HeaderName};
use http_body::Frame;
use http_body_util::BodyExt;
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};
use tower_idempotency::{MemoryStore, OnMismatch, Payload};

use crate::support::*;

fn typed(line: &str, content_type: &str, body: impl Into<Body>) -> Request {
    request(line, &[("idempotency-key", "k"), ("content-type", content_type)], body)
}

fn json(body: &str) -> Request {
    typed("POST /", "application/json", body.to_owned())
}

fn with_payload(payload: Payload) -> App {
    App::counting(builder().payload(payload).build().unwrap())
}

#[tokio::test]
async fn a_mismatch_says_which_part_differs() {
    let app = App::counting(layer(MemoryStore::new()));
    app.send(typed("POST /x?dry=1", "text/plain", "a")).await.is("200 run 1");
    for (line, content_type) in [
        ("POST /x", "text/plain"),
        ("POST /y?dry=1", "text/plain"),
        ("PUT /x?dry=1", "text/plain"),
        ("POST /x?dry=1", "text/csv"),
    ] {
        app.send(typed(line, content_type, "a")).await.is("409 key_reused").says("endpoint");
    }
    app.send(typed("POST /x?dry=1", "text/plain", "b")).await.is("409 key_reused").says("payload");
    let respelled = typed("POST /x?dry=1", "Text/Plain; charset=utf-8", "a");
    app.send(respelled).await.is("200 run 1 (replay)");
}

#[tokio::test]
async fn a_retry_may_change_protocol() {
    let app = App::counting(layer(MemoryStore::new()));
    let server = Server::start(&app.router).await;
    server.send(Protocol::Http1, post("k")).await.is("200 run 1");
    server.send(Protocol::Http2, post("k")).await.is("200 run 1 (replay)");
}

#[tokio::test]
async fn two_mounts_are_two_endpoints() {
    let app = App::counting(layer(MemoryStore::new()))
        .map(|inner| Router::new().nest("/live", inner.clone()).nest("/test", inner));
    app.send(typed("POST /test/x", "", "")).await.is("200 run 1");
    app.send(typed("POST /live/x", "", "")).await.is("409 key_reused").says("endpoint");
}

#[tokio::test]
async fn sub_requests_with_their_parents_extensions_are_their_own_endpoints() {
    let app = App::counting(layer(MemoryStore::new()));
    let inheriting = |line| {
        let mut request = typed(line, "", "");
        request.extensions_mut().insert(axum::extract::OriginalUri("/batch".parse().unwrap()));
        request
    };
    app.send(inheriting("POST /a")).await.is("200 run 1");
    app.send(inheriting("POST /a")).await.is("200 run 1 (replay)");
    app.send(inheriting("POST /b")).await.is("409 key_reused").says("endpoint");
}

#[tokio::test]
async fn moving_a_route_into_a_mount_keeps_its_endpoint() {
    let flat = App::counting(layer(MemoryStore::new()));
    let mounted = flat.clone().map(|inner| Router::new().nest("/v1", inner));
    for (path, run) in ["/v1", "/v1?a=1", "/v1/x?a=1"].into_iter().zip(1..) {
        let sent = || request(&format!("POST {path}"), &[("idempotency-key", path)], "");
        flat.send(sent()).await.is(&format!("200 run {run}"));
        mounted.send(sent()).await.is(&format!("200 run {run} (replay)"));
    }
}

#[tokio::test]
async fn another_router_supplies_the_path() {
    let layer = builder().original_path(|head| format!("{:?}", head.headers["original"]));
    let app = App::counting(layer.build().unwrap());
    let via = |path| request("POST /", &[("idempotency-key", "k"), ("original", path)], "");
    app.send(via("/a")).await.is("200 run 1");
    app.send(via("/b")).await.is("409 key_reused").says("endpoint");
}

#[tokio::test]
async fn an_upload_matches_under_a_new_boundary() {
    let upload = |boundary: &str, file: &str| {
        let head = "Content-Disposition: form-data; name=\"file\"; filename=\"a.txt\"";
        let body = format!("--{boundary}\r\n{head}\r\n\r\n{file}\r\n--{boundary}--\r\n");
        typed("POST /", &format!("multipart/form-data; boundary={boundary}"), body)
    };
    let file = "line\r\n".repeat(20_000);
    for protocol in PROTOCOLS {
        let server = Server::start(&App::counting(layer(MemoryStore::new())).router).await;
        server.send(protocol, upload("first", &file)).await.is("200 run 1");
        server.send(protocol, upload("----second", &file)).await.is("200 run 1 (replay)");
        server.send(protocol, upload("first", "other")).await.is("409 key_reused").says("payload");
    }
}

#[tokio::test]
async fn member_order_matters_unless_json_is_canonical() {
    let (first, reordered) = (r#"{"a":1,"b":"é"}"#, r#"{ "b": "\u00e9", "a": 1 }"#);
    for (payload, summary) in
        [(Payload::bytes(), "409 key_reused"), (Payload::canonical_json(), "200 run 1 (replay)")]
    {
        let app = with_payload(payload);
        app.send(json(first)).await.is("200 run 1");
        app.send(json(reordered)).await.is(summary);
        for lossy in [r#"{"a":1.00000000000000000001,"b":"é"}"#, r#"{"a":2,"a":1,"b":"é"}"#] {
            app.send(json(lossy)).await.is("409 key_reused").says("payload");
        }
    }
}

#[tokio::test]
async fn what_has_no_canonical_form_is_compared_as_bytes() {
    let deep = "[".repeat(100_000) + &"]".repeat(100_000);
    for body in ["{not json", &deep] {
        let app = with_payload(Payload::canonical_json());
        app.send(json(body)).await.is("200 run 1");
        app.send(json(body)).await.is("200 run 1 (replay)");
        app.send(json(&format!("{body} "))).await.is("409 key_reused");
    }
}

#[tokio::test]
async fn members_can_be_ignored_and_headers_compared() {
    let version = HeaderName::from_static("version");
    let app = with_payload(Payload::canonical_json_ignoring(["at"]).with_header(version.clone()));
    app.send(json(r#"{"at":1,"n":1}"#)).await.is("200 run 1");
    app.send(json(r#"{"at":2,"n":1}"#)).await.is("200 run 1 (replay)");
    app.send(json(r#"{"at":1,"n":2}"#)).await.is("409 key_reused");

    let mut with_empty_header = json(r#"{"at":1,"n":1}"#);
    with_empty_header.headers_mut().insert(version, "".parse().unwrap());
    app.send(with_empty_header).await.is("409 key_reused");
}

#[tokio::test]
async fn a_closure_decides_what_matters() {
    let app = with_payload(Payload::from_fn(|_, body| body.to_ascii_lowercase()));
    app.send(json("a")).await.is("200 run 1");
    app.send(json("A")).await.is("200 run 1 (replay)");
    app.send(json("b")).await.is("409 key_reused");
}

#[tokio::test]
async fn the_handler_gets_the_body_and_trailers_as_they_were_sent() {
    for payload in [Payload::bytes(), Payload::canonical_json()] {
        let app = App::new(builder().payload(payload).build().unwrap(), async |_, request| {
            let body = request.into_body().collect().await.unwrap();
            format!("{:?} {:?}", body.trailers().unwrap()["sum"].clone(), body.to_bytes())
        });
        let (sender, body) = stream();
        let trailers = HeaderMap::from_iter([("sum".parse().unwrap(), 3.into())]);
        for frame in
            [Frame::data("[1, ".into()), Frame::data("2]".into()), Frame::trailers(trailers)]
        {
            sender.send(Ok(frame)).unwrap();
        }
        app.send(typed("POST /", "application/json", body)).await.is(r#"200 "3" b"[1, 2]""#);
    }
}

/// A method and path, a media type and a body, from so few letters that careless framing collides.
fn requests() -> impl Strategy<Value = (String, String, String)> {
    ("(POST|PUT) /a{0,2}(\\?a?)?", "a{0,2}", "a{0,2}")
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        cases: 2000,
        ..Config::default()
    })]

    #[test]
    fn requests_match_exactly_when_they_are_the_same(left in requests(), right in requests()) {
        // Under this setting the id covers the whole fingerprint.
        let layer = builder().on_mismatch(OnMismatch::RunSeparately).build().unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let id = |(line, media_type, body): &(String, String, String), chunk_len| {
            let (sender, chunked) = stream();
            for chunk in body.as_bytes().chunks(chunk_len) {
                sender.send(Ok(Frame::data(Bytes::copy_from_slice(chunk)))).unwrap();
            }
            drop(sender);
            runtime.block_on(layer.record_id(typed(line, media_type, chunked))).unwrap()
        };
        prop_assert_eq!(id(&left, 1), id(&left, 9));
        prop_assert_eq!(id(&left, 1) == id(&right, 9), left == right);
    }
}
