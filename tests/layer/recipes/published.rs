//! What published contracts ask for: no marker, a link, and the Agentic Commerce Protocol's rules.

#[path = "../../../examples/recipes/agentic_commerce.rs"]
mod agentic_commerce;

use axum::extract::Request;
use http::StatusCode;
use tower_idempotency::{IdempotencyLayer, MemoryStore, Payload, Profile, Workspace};

use crate::support::{Protocol::Http1, *};

#[tokio::test]
async fn a_replay_can_go_without_a_marker() {
    let app = App::counting(builder().no_replay_marker().build().unwrap());
    let server = Server::start(&app.router).await;
    for _ in 0..2 {
        let reply = server.send(Http1, post("k")).await;
        assert_eq!(reply.is("200 run 1").header("idempotent-replayed"), None);
    }
}

#[tokio::test]
async fn a_rejection_links_to_the_apis_documentation() {
    const URL: &str = "https://api.example/idempotency";
    for (profile, member) in [(Profile::ietf(), "/type"), (Profile::stripe(), "/error/doc_url")] {
        let app = App::counting(builder().profile(profile).documentation_url(URL).build().unwrap());
        let server = Server::start(&app.router).await;
        assert_eq!(server.send(Http1, post("k")).await.header("link"), None);
        let reply = server.send(Http1, post("k").map(|_| "other".into())).await;
        let link = format!(r#"<{URL}>; rel="describedby"; type="text/html""#);
        assert_eq!(reply.header("link"), Some(&*link));
        assert_eq!(reply.json().pointer(member).unwrap(), URL);
        assert_eq!(app.runs(), 1);
    }
    for url in ["", "docs", "https://api.example/a b", "/a>\r\n"] {
        let error = builder().documentation_url(url).build().unwrap_err();
        assert!(error.to_string().contains("documentation_url"), "{error}");
    }
}

fn agentic_commerce() -> IdempotencyLayer<MemoryStore> {
    let builder = IdempotencyLayer::builder(MemoryStore::new(), Workspace::credentials());
    agentic_commerce::rules(builder).build().unwrap()
}

fn checkout(path: &str, agent: &str, body: &'static str) -> Request {
    let headers =
        [("authorization", agent), ("idempotency-key", "k"), ("content-type", "application/json")];
    request(&format!("POST /checkout_sessions{path}"), &headers, body)
}

fn error(reply: &Reply) -> String {
    let body = reply.json();
    assert!(body["type"] == "invalid_request" && body["message"].is_string(), "{body}");
    format!("{} {}", reply.status.as_u16(), body["code"].as_str().unwrap())
}

#[tokio::test]
async fn agentic_commerce_compares_json_by_meaning() {
    let server = Server::start(&App::counting(agentic_commerce()).router).await;
    let send = |body| server.send(Http1, checkout("", "a", body));
    send(r#"{"n":1,"ids":[9007199254740993,2]}"#).await.is("200 run 1");
    send(r#"{"ids":[9007199254740993.0,2],"n":1.0}"#).await.is("200 run 1 (replay)");
    for other in [
        r#"{"n":1,"ids":[2,9007199254740993]}"#,
        r#"{"n":1,"ids":[9007199254740993,2],"note":null}"#,
        r#"{"n":1,"ids":[9007199254740992,2]}"#,
        r#"{"n":1.00000000000000000001,"ids":[9007199254740993,2]}"#,
    ] {
        assert_eq!(error(&send(other).await), "422 idempotency_conflict");
    }
    server.send(Http1, checkout("/1/complete", "a", "{}")).await.is("200 run 2");
    server.send(Http1, checkout("", "b", "{}")).await.is("200 run 3");
}

#[tokio::test]
async fn agentic_commerce_refuses_a_missing_or_busy_key() {
    let (app, gate) = App::gated(agentic_commerce());
    let server = Server::start(&app.router).await;
    let keyless = server.send(Http1, request("POST /checkout_sessions", &[], "{}")).await;
    assert_eq!(error(&keyless), "400 idempotency_key_required");

    let first = app.start(checkout("", "a", "{}")).await;
    let duplicate = server.send(Http1, checkout("", "a", "{}")).await;
    assert_eq!(error(&duplicate), "409 idempotency_in_flight");
    assert_eq!(duplicate.header("retry-after"), Some("1"));
    gate.open();
    first.await.unwrap().is("200 run 1");
    server.send(Http1, request("GET /checkout_sessions/1", &[], "")).await.is("200 run 2");
}

#[tokio::test]
async fn agentic_commerce_keeps_a_4xx_and_not_a_5xx() {
    let app = App::new(agentic_commerce(), async |run, _| {
        let status = if run == 1 { StatusCode::BAD_GATEWAY } else { StatusCode::PAYMENT_REQUIRED };
        (status, format!("run {run}"))
    });
    let server = Server::start(&app.router).await;
    for answer in ["502 run 1", "402 run 2", "402 run 2 (replay)"] {
        server.send(Http1, checkout("", "a", "{}")).await.is(answer);
    }
}

/// The protocol replays a 4xx, which must not make one of the layer's passing rejections final.
#[cfg(feature = "testing")]
#[tokio::test]
async fn no_crash_under_agentic_commerce_charges_twice_or_loses_the_order() {
    use tower_idempotency::{
        Attempt,
        testing::{CrashTest, World},
    };

    let app = |world: World| {
        let builder = IdempotencyLayer::builder(world.store(), Workspace::credentials());
        let complete = async move |attempt: Attempt| {
            attempt.step("charge", |key| world.keyed_effect("charge", key)).await?;
            attempt.step_once("order", || world.effect("order")).await
        };
        let layer = agentic_commerce::rules(builder).build().unwrap();
        axum::Router::new().fallback(complete).layer(layer)
    };
    let is_settled = |world: &World| match world.status() {
        Some(StatusCode::OK) => world.count("charge") + world.count("order") == 2,
        status => status == Some(StatusCode::PRECONDITION_FAILED),
    };
    let test = CrashTest::new(app).check("ordered, or left to a person", is_settled).max_pairs(300);
    test.run(|| checkout("/1/complete", "a", "{}")).await.unwrap();
}

#[test]
fn numbers_by_value_need_a_json_payload() {
    let error = builder().payload(Payload::bytes().with_numbers_by_value()).build().unwrap_err();
    assert!(error.to_string().contains("canonical_json"), "{error}");
}
