use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::response::AppendHeaders;
use http::{HeaderName, HeaderValue, Response, StatusCode, header::SET_COOKIE};
use tower::{Layer, ServiceExt, service_fn};
use tower_idempotency::{
    IdempotencyStore, MemoryStore, OnFailure, Recording,
    store::{RecordId, RecordState},
};

use crate::support::*;

fn answering(status: u16, recording: Option<Recording>, on_failure: OnFailure) -> App {
    let status = StatusCode::from_u16(status).unwrap();
    let layer = builder().on_failure(on_failure).build().unwrap();
    App::new(layer, move |run, _| async move { (status, recording, format!("run {run}")) })
}

#[tokio::test]
async fn a_failure_frees_the_key_for_any_payload() {
    for status in [302, 400, 409, 500] {
        let app = answering(status, None, OnFailure::Release);
        app.send(post("k")).await.is(&format!("{status} run 1"));
        let other = request("POST /", &[("idempotency-key", "k")], "other");
        app.send(other).await.is(&format!("{status} run 2"));
    }
}

#[tokio::test]
async fn the_status_the_policy_and_the_override_decide_what_a_retry_gets() {
    for (status, recording, on_failure, retry) in [
        (500, Some(Recording::Keep), OnFailure::Release, "500 run 1 (replay)"),
        (500, Some(Recording::Keep), OnFailure::Reject, "500 run 1 (replay)"),
        (201, Some(Recording::Release), OnFailure::Release, "201 run 2"),
        (500, Some(Recording::Release), OnFailure::Replay, "500 run 2"),
        (201, Some(Recording::Withhold), OnFailure::Release, "410 response_not_stored"),
        (402, None, OnFailure::Replay, "402 run 1 (replay)"),
        (401, None, OnFailure::Replay, "401 run 2"),
        (429, None, OnFailure::Replay, "429 run 2"),
        (500, None, OnFailure::Reject, "412 original_failed"),
    ] {
        let app = answering(status, recording, on_failure);
        app.send(post("k")).await.is(&format!("{status} run 1"));
        app.send(post("k")).await.is(retry);
    }
}

#[tokio::test]
async fn other_statuses_can_be_recorded() {
    let layer = builder().record_if(|status| status == 303).build().unwrap();
    let app = App::new(layer, async |run, _| (StatusCode::SEE_OTHER, format!("run {run}")));
    app.send(post("k")).await.is("303 run 1");
    app.send(post("k")).await.is("303 run 1 (replay)");
}

#[tokio::test]
async fn a_withheld_body_never_reaches_the_store() {
    let store = MemoryStore::new();
    let app = App::new(layer(store.clone()), async |_, _| {
        (
            StatusCode::CREATED,
            Recording::Withhold,
            [("location", "/t/1"), ("a", "secret")],
            "secret",
        )
    });
    app.send(post("k")).await.is("201 secret");

    let retry = app.send(post("k")).await;
    assert_eq!(retry.json()["original_status"], 201);
    assert_eq!(retry.header("location"), Some("/t/1"));
    let record = store.lookup(&RecordId::new("", "k")).await.unwrap().unwrap();
    let RecordState::Finished(stored) = record.state() else { panic!("{record:?}") };
    assert!(!String::from_utf8_lossy(stored.as_bytes()).contains("secret"));
}

#[tokio::test]
async fn an_error_or_a_panic_reaches_the_outer_layers_unchanged() {
    for (on_failure, retry) in
        [(OnFailure::Release, "200 done"), (OnFailure::Replay, "412 original_failed")]
    {
        for panics in [false, true] {
            let runs = Arc::new(AtomicUsize::new(0));
            let handler = service_fn(move |_| {
                let is_first = runs.fetch_add(1, SeqCst) == 0;
                if is_first && panics {
                    std::panic::resume_unwind(Box::new(7_u8));
                }
                async move { if is_first { Err(7_u8) } else { Ok(Response::new("done".to_owned())) } }
            });
            let service = builder().on_failure(on_failure).build().unwrap().layer(handler);

            let failure = match tokio::spawn(service.clone().oneshot(post("k"))).await {
                Ok(result) => result.unwrap_err(),
                Err(error) => *error.into_panic().downcast().unwrap(),
            };
            assert_eq!(failure, 7);
            Reply::read(service.oneshot(post("k")).await.unwrap()).await.is(retry);
        }
    }
}

#[tokio::test]
async fn a_replay_has_the_same_headers_but_for_those_of_one_request() {
    const STALE: [&str; 6] =
        ["x-request-id", "set-cookie", "traceparent", "x-ratelimit-remaining", "ratelimit", "hop"];
    let body: Vec<u8> = (0..=255).collect();
    for protocol in PROTOCOLS {
        let sent = body.clone();
        let app = App::new(layer(MemoryStore::new()), move |_, _| {
            let kept = [("link", "<a>"), ("link", "<b>"), ("empty", ""), ("connection", "hop")];
            let latin1 = [("name", HeaderValue::from_bytes(b"\xe9").unwrap())];
            let stale = STALE.map(|name| (name, "1"));
            let date = [("date", "Thu, 01 Jan 1970 00:00:00 GMT")];
            std::future::ready((AppendHeaders(kept), latin1, stale, date, sent.clone()))
        });
        let server = Server::start(&app.router).await;
        let first = server.send(protocol, post("k")).await;
        let replay = server.send(protocol, post("k")).await;

        assert_eq!(first.header("x-request-id"), Some("1"));
        assert_eq!(STALE.map(|name| replay.header(name)), [None; 6]);
        assert_ne!(replay.header("date"), first.header("date"));
        for name in ["link", "empty", "name", "content-type", "content-length"] {
            assert!(replay.headers.contains_key(name), "{name}");
            assert_eq!(replay.headers.get_all(name), first.headers.get_all(name));
        }
        assert_eq!((replay.is_replay(), &replay.body[..], app.runs()), (true, &body[..], 1));
    }
}

#[tokio::test]
async fn the_header_filter_is_configurable() {
    let layer = builder().keep_header(SET_COOKIE).omit_header(HeaderName::from_static("nonce"));
    let app = App::new(layer.build().unwrap(), async |_, _| [("set-cookie", "a"), ("nonce", "b")]);
    assert_eq!(app.send(post("k")).await.header("nonce"), Some("b"));
    let replay = app.send(post("k")).await;
    assert_eq!((replay.header("set-cookie"), replay.header("nonce")), (Some("a"), None));
}

#[tokio::test]
async fn a_response_without_a_body_replays_on_a_connection_that_stays_usable() {
    for protocol in PROTOCOLS {
        let app = App::new(layer(MemoryStore::new()), async |_, _| StatusCode::NO_CONTENT);
        let server = Server::start(&app.router).await;
        let mut connection = server.connect(protocol).await;
        for summary in ["204 ", "204  (replay)", "204  (replay)"] {
            connection.send(post("k")).await.is(summary);
        }
    }
}

#[tokio::test]
async fn a_paywall_inside_the_layer_charges_once_and_its_402_frees_the_key() {
    for profile in [tower_idempotency::Profile::ietf(), tower_idempotency::Profile::stripe()] {
        let app = App::new(builder().profile(profile).build().unwrap(), async |run, _| {
            let mut response = http::Response::new(format!("run {run}"));
            if run == 1 {
                *response.status_mut() = http::StatusCode::PAYMENT_REQUIRED;
                response.extensions_mut().insert(Recording::Release);
            }
            response
        });
        for answer in ["402 run 1", "200 run 2", "200 run 2 (replay)"] {
            app.send(post("k")).await.is(answer);
        }
    }
}
