//! The `webhooks` example, with deliveries signed as their senders sign them.

#[path = "../../../examples/webhooks.rs"]
#[allow(dead_code, reason = "the example's `main`")]
mod example;

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::UNIX_EPOCH,
};

use axum::{extract::Request, routing};
use hmac::{Hmac, KeyInit, Mac};
use http::StatusCode;
use standardwebhooks::Webhook;
use tower_idempotency::Profile;

use crate::support::{Protocol::Http1, *};

const SECRET: &str = "whsec_c2VjcmV0";
const FORGED: &str = "whsec_Zm9yZ2Vk";
const UNSIGNED: &str = "401 The signature is missing, wrong or too old.";

/// Answers `run N`, or 500 to a body that says `fail`.
async fn receiver() -> Server {
    let runs = Arc::new(AtomicUsize::new(0));
    let handler = routing::post(async move |body: String| {
        let status = if body.contains("fail") { 500 } else { 200 };
        (StatusCode::from_u16(status).unwrap(), format!("run {}", runs.fetch_add(1, SeqCst) + 1))
    });
    let [stripe, github, standard] = [SECRET; 3].map(String::from);
    let secrets = example::Secrets { stripe, github, standard };
    Server::start(&example::app(secrets, handler).unwrap()).await
}

fn seconds_ago(age: u64) -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs() - age
}

fn mac(secret: &str, message: &str) -> String {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap();
    hex::encode(mac.chain_update(message).finalize().into_bytes())
}

fn stripe(secret: &str, age: u64, body: &str) -> Request {
    let time = seconds_ago(age);
    let [retired, current] = ["old", secret].map(|secret| mac(secret, &format!("{time}.{body}")));
    let signature = format!("t={time},v1={retired},v1={current}");
    request("POST /stripe", &[("stripe-signature", &signature)], body.to_owned())
}

fn github(secret: &str, id: &str, body: &str) -> Request {
    let signature = format!("sha256={}", mac(secret, body));
    let headers = [("x-hub-signature-256", &*signature), ("x-github-delivery", id)];
    request("POST /github", &headers, body.to_owned())
}

fn standard(secret: &str, age: u64, id: &str, body: &str) -> Request {
    let time = seconds_ago(age);
    let signature = Webhook::new(secret).unwrap().sign(id, time as i64, body.as_bytes()).unwrap();
    let time = time.to_string();
    let headers =
        [("webhook-id", id), ("webhook-timestamp", &time), ("webhook-signature", &signature)];
    request("POST /standard", &headers, body.to_owned())
}

#[tokio::test]
async fn each_senders_event_runs_once_though_its_deliveries_differ() {
    let server = receiver().await;
    let [first, second] = [2, 1].map(|left| format!(r#"{{"id":"e","pending_webhooks":{left}}}"#));
    for (delivery, answer) in [
        (stripe(SECRET, 60, &first), "200 run 1"),
        (github(SECRET, "e", &first), "200 run 2"),
        (standard(SECRET, 60, "e", &first), "200 run 3"),
        (stripe(SECRET, 0, &second), "200 run 1 (replay)"),
        (github(SECRET, "e", &second), "200 run 2 (replay)"),
        (standard(SECRET, 0, "e", &second), "200 run 3 (replay)"),
        (stripe(SECRET, 0, r#"{"id":"f"}"#), "200 run 4"),
        (github(SECRET, "f", &first), "200 run 5"),
        (standard(SECRET, 0, "f", &first), "200 run 6"),
    ] {
        server.send(Http1, delivery).await.is(answer);
    }
}

#[tokio::test]
async fn a_bad_signature_neither_uses_up_an_id_nor_gets_a_replay() {
    let (server, body) = (receiver().await, r#"{"id":"e"}"#);
    for suffix in ["", " (replay)"] {
        let mut renamed = standard(SECRET, 0, "other", body);
        renamed.headers_mut().insert("webhook-id", "e".try_into().unwrap());
        for forged in [
            stripe(FORGED, 0, body),
            stripe(SECRET, 3600, body),
            stripe(SECRET, 0, "{}").map(|_| body.into()),
            github(FORGED, "e", body),
            standard(FORGED, 0, "e", body),
            standard(SECRET, 3600, "e", body),
            renamed,
            request("POST /stripe", &[], body),
        ] {
            server.send(Http1, forged).await.is(UNSIGNED);
        }
        let genuine =
            [stripe(SECRET, 0, body), github(SECRET, "e", body), standard(SECRET, 0, "e", body)];
        for (run, delivery) in (1..).zip(genuine) {
            server.send(Http1, delivery).await.is(&format!("200 run {run}{suffix}"));
        }
    }
}

#[tokio::test]
async fn a_failure_frees_the_id() {
    let server = receiver().await;
    server.send(Http1, standard(SECRET, 0, "e", "fail")).await.is("500 run 1");
    server.send(Http1, standard(SECRET, 0, "e", "{}")).await.is("200 run 2");
}

#[tokio::test]
async fn an_event_without_a_usable_id_is_told_why() {
    let server = receiver().await;
    let long = format!(r#"{{"id":"{}"}}"#, "x".repeat(256));
    for (body, answer, cause) in [
        ("{}", "400 key_missing", "none was found"),
        (r#"{"id":null}"#, "400 key_missing", "none was found"),
        (r#"{"id":18446744073709551617}"#, "400 key_missing", "none was found"),
        ("<event/>", "400 key_missing", "not valid JSON"),
        (&long, "400 key_invalid", "too long"),
    ] {
        server.send(Http1, stripe(SECRET, 0, body)).await.is(answer).says(cause);
    }
    let mut nameless = github(SECRET, "e", "{}");
    nameless.headers_mut().remove("x-github-delivery");
    server.send(Http1, nameless).await.is("400 key_missing").says("x-github-delivery");

    server.send(Http1, stripe(SECRET, 0, r#"{"id":7}"#)).await.is("200 run 1");
    server.send(Http1, stripe(SECRET, 0, "\u{feff}{\"id\":7}")).await.is("200 run 1 (replay)");
}

#[tokio::test(start_paused = true)]
async fn a_record_lasts_four_days() {
    let app = App::counting(builder().profile(Profile::webhook()).build().unwrap());
    app.send(post("e")).await.is("200 run 1");
    tokio::time::advance(4 * DAY - SECOND).await;
    app.send(post("e")).await.is("200 run 1 (replay)");
    tokio::time::advance(2 * SECOND).await;
    app.send(post("e")).await.is("200 run 2");
}
