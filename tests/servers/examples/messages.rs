//! The `messages` example, as the README has a newcomer use it.

use serde_json::json;

use crate::{harness::*, support::*};

async fn sent(service: &Example, token: &str) -> Vec<serde_json::Value> {
    let list = request("GET /v1/messages", &[("authorization", &format!("Bearer {token}"))], "");
    serde_json::from_value(service.send(list).await.json()).unwrap()
}

#[tokio::test]
async fn a_send_is_replayed_and_a_failure_is_not() {
    let service = Example::start("messages", &[]);
    service.send(sms("k", "not a number")).await.says("VALIDATION_ERROR");
    assert_eq!(service.send(sms("k", "+15005550502")).await.status, 502);

    let first = service.send(sms("k", "+15005550006")).await;
    assert!(["id", "status", "queuedAt"].iter().all(|name| first.json()[name].is_string()));
    service.send(sms("k", "+15005550006")).await.is(&format!("202 {} (replay)", first.text()));
    service.send(sms("k", "+15005550007")).await.is("409 key_reused");
    assert_eq!(sent(&service, "acme").await, [first.json()]);
    assert!(sent(&service, "other").await.is_empty());
    assert_eq!(service.send(request("GET /v1/messages", &[], "")).await.status, 401);
}

#[tokio::test]
async fn a_partial_success_is_replayed_whole() {
    let service = Example::start("messages", &["--contract", "redcloud"]);
    let batch = || sms("k", ["+15005550006", "+15005550502"]);
    let first = service.send(batch()).await;
    assert_eq!(first.json()["errors"][0]["to"], "+15005550502");
    service.send(batch()).await.is(&format!("202 {} (replay)", first.text()));
    assert_eq!(json!(sent(&service, "acme").await), first.json()["results"]);
}

#[tokio::test]
async fn a_template_is_filled_once() {
    let service = Example::start("messages", &[]);
    let body =
        json!({ "to": "+1", "template": "{{a}} {{b}}", "variables": { "a": "{{b}}", "b": 2 } });
    let headers = [("authorization", "bearer acme")];
    let send = request("POST /v1/messages/send-template", &headers, format!("\u{feff}{body}"));
    assert_eq!(service.send(send).await.json()["text"], "{{b}} 2");
}

#[tokio::test]
async fn ctrl_c_drains_a_run_whose_caller_left() {
    let scratch = Scratch::new();
    let store = ["--store", &format!("sqlite:{}", scratch.file("store.db"))];
    let mut service = Example::start("messages", &store);
    let caller = tokio::spawn(send_to(service.address, sms("k", "+15005550408")));
    service.until_running().await;
    caller.abort();
    tokio::time::sleep(SECOND / 10).await;
    service.process.signal("INT");
    assert!(service.process.wait().success());

    let restarted = Example::start("messages", &store);
    assert!(restarted.send(sms("k", "+15005550408")).await.is_replay());
}
