//! A customer's report of a rejection leads to the record.

use axum::extract::Request;
use http::{Response, StatusCode};
use tower_idempotency::{
    Attempt, MemoryStore, OnLapse, Profile, Rejection, Runner, store::RecordId,
};

use crate::support::*;

#[track_caller]
fn assert_names_record(reply: &Reply, key: &str) {
    let id = RecordId::new("", key);
    assert_eq!(reply.header("idempotency-record-id"), Some(&*id.to_string()));
    assert_eq!(reply.extensions.get::<Rejection>().unwrap().record_id(), Some(&id));
}

#[tokio::test]
async fn a_rejection_names_its_record_in_every_form() {
    let own = builder().render_rejection(|_| Some(Response::new("mine".into())));
    for (builder, content_type) in [
        (builder(), "text/plain"),
        (builder().profile(Profile::stripe()), "text/plain"),
        (own, "text/plain"),
        (builder(), "application/grpc"),
    ] {
        let (app, _gate) = App::gated(builder.build().unwrap());
        let headers = [("idempotency-key", "k"), ("content-type", content_type)];
        app.start(request("POST /", &headers, "first")).await;
        for payload in ["first", "second"] {
            assert_names_record(&app.send(request("POST /", &headers, payload)).await, "k");
        }
    }
}

#[tokio::test]
async fn an_unknown_outcome_names_its_record_and_a_bad_key_none() {
    for on_lapse in [OnLapse::TakeOver, OnLapse::Reject] {
        let layer = builder().on_lapse(on_lapse).build().unwrap();
        let app = App::new(layer, async |_, request: Request| {
            let attempt = request.extensions().get::<Attempt>().unwrap().clone();
            attempt.step_once("sms", async || Err::<(), _>(StatusCode::BAD_GATEWAY)).await
        });
        app.send(post("k")).await.is("502 ");
        let reply = app.send(post("k")).await;
        assert_names_record(reply.is("412 outcome_unknown"), "k");
        assert_eq!(reply.json()["record_id"], RecordId::new("", "k").to_string());

        let reply = app.send(post("")).await;
        assert_eq!(reply.is("400 key_invalid").header("idempotency-record-id"), None);
        assert_eq!(reply.json().get("record_id"), None);
    }
}

#[tokio::test]
async fn a_runners_error_names_its_record() {
    let runner = Runner::new(MemoryStore::new());
    let run = |payload| runner.run("jobs", "k", payload, async |_| std::io::Result::Ok(()));
    run("first").await.unwrap();
    let message = run("second").await.unwrap_err().to_string();
    assert!(message.contains(&runner.record_id("jobs", "k").to_string()), "{message}");
}
