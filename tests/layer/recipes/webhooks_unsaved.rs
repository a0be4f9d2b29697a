//! An event comes again, and its response or a step's value was not kept.

use http::StatusCode;
use tower_idempotency::{Attempt, Profile, Recording};

use crate::support::{shop::*, *};

#[tokio::test]
async fn an_event_that_was_handled_is_acknowledged_and_none_gets_410() {
    let layer = builder().profile(Profile::webhook()).max_response_bytes(10).build().unwrap();
    let (app, _) = shop(layer, async |_, attempt: Attempt, _| {
        let (status, recording) = match attempt.key() {
            b"withheld" => (StatusCode::ACCEPTED, Some(Recording::Withhold)),
            b"failed" => (BROKEN, Some(Recording::Keep)),
            b"step" => {
                return attempt
                    .step("rate", async |_| Ok(f64::NAN))
                    .await
                    .map(|_| (BROKEN, None, ""));
            }
            _ => (StatusCode::OK, None),
        };
        Answer::Ok((status, recording, "longer than the limit"))
    });
    for (key, again) in [
        ("large", "200  (replay)"),
        ("withheld", "202  (replay)"),
        ("failed", "409 response_not_stored"),
        ("step", "409 response_not_stored"),
    ] {
        assert_ne!(app.send(post(key)).await.status, StatusCode::GONE);
        app.send(post(key)).await.is(again);
    }
    assert_eq!(app.runs(), 5);
}
