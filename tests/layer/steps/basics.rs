//! Steps in an axum handler: resuming, keys and unknown outcomes.

use std::collections::HashSet;

use axum::{Json, Router, routing};
use http::{Response, StatusCode};
use tokio::time::sleep;
use tower_idempotency::{
    Attempt, IdempotencyStore, OnFailure, OnLapse, Recording, StepError, store::RecordId,
};

use crate::support::{shop::*, *};

async fn sms_that_fails_once(run: usize, attempt: Attempt, calls: Calls) -> Answer {
    attempt.step_once("sms", || calls.fail_if(run == 1, "sms")).await
}

#[tokio::test]
async fn a_retry_resumes_after_the_last_step_that_succeeded() {
    let (app, calls) =
        shop(builder().build().unwrap(), async |run, attempt: Attempt, calls: Calls| {
            let done = checkout(run, attempt.clone(), calls.clone()).await?;
            let order = attempt.step("order", |_| calls.fail_if(run < 3, "order")).await?;
            Answer::Ok(format!("{done} {order} by attempt {}", attempt.number()))
        });
    app.send(post("k")).await.is("502 ");
    app.send(request("POST /", &[("idempotency-key", "k")], "other")).await.is("409 key_reused");
    app.send(post("k")).await.is("502 ");
    app.send(post("k")).await.is("200 charge#1 sms#1 order#3 by attempt 3");
    app.send(post("k")).await.is("200 charge#1 sms#1 order#3 by attempt 3 (replay)");
    calls.are("charge sms order order order");
}

#[tokio::test]
async fn resuming_needs_a_failure_that_lapses_and_a_takeover() {
    for (builder, retry) in [
        (builder().on_failure(OnFailure::Lapse), "200 charge#1 sms#1"),
        (builder().on_failure(OnFailure::Replay), "502  (replay)"),
        (builder().on_failure(OnFailure::Reject), "412 original_failed"),
        (builder().on_lapse(OnLapse::Reject), "412 outcome_unknown"),
    ] {
        let (app, calls) = shop(builder.build().unwrap(), checkout_that_fails_once);
        app.send(post("k")).await.is("502 ");
        app.send(post("k")).await.is(retry);
        calls.are("charge sms");
    }
}

#[tokio::test]
async fn neither_a_release_nor_a_panic_forgets_steps() {
    let (app, calls) = shop(builder().build().unwrap(), async |run, attempt, calls| {
        let answer = checkout(run, attempt, calls).await;
        assert_ne!(run, 1, "a planned panic");
        ((run == 2).then_some(Recording::Release), answer)
    });
    assert!(tokio::spawn(app.send(post("k"))).await.unwrap_err().is_panic());
    for _ in 0..2 {
        app.send(post("k")).await.is("200 charge#1 sms#1");
    }
    calls.are("charge sms");
}

#[tokio::test]
async fn a_key_depends_on_the_record_the_payload_and_the_name() {
    let layer = builder().build().unwrap();
    let (app, keys) = shop(layer.clone(), async |_, attempt: Attempt, keys: Calls| {
        let keys = &keys;
        attempt.step("a", async |key| keys.make(&key).await).await?;
        attempt.step("b", async |key| keys.fail_if(true, &key).await).await
    });
    for key in ["k", "k", "other"] {
        app.send(post(key)).await.is("502 ");
    }
    for payload in ["payload", "changed"] {
        assert!(layer.store().forget(&RecordId::new("", "k")).await.unwrap());
        app.send(request("POST /", &[("idempotency-key", "k")], payload)).await.is("502 ");
    }
    let keys = keys.all();
    assert_eq!((keys.len(), &keys[1], &keys[..2]), (9, &keys[2], &keys[5..7]));
    assert_eq!(keys.iter().collect::<HashSet<_>>().len(), 6);
}

#[tokio::test(start_paused = true)]
async fn steps_last_a_full_ttl_from_their_write_and_go_with_their_record() {
    for (pause, retry) in [(90, "200 charge#1 sms#1"), (110, "200 charge#2 sms#2")] {
        let layer = builder().ttl(100 * SECOND).build().unwrap();
        let (app, _) = shop(layer, async |run, attempt, calls| {
            sleep(80 * SECOND).await;
            checkout_that_fails_once(run, attempt, calls).await
        });
        app.send(post("k")).await.is("502 ");
        sleep(pause * SECOND).await;
        app.send(post("k")).await.is(retry);
    }
}

#[tokio::test]
async fn a_failed_step_once_stays_unknown_under_every_setting() {
    for on_failure in ON_FAILURE {
        let layer = builder().on_failure(on_failure).build().unwrap();
        let (app, calls) = shop(layer, sms_that_fails_once);
        app.send(post("k")).await.is("502 ");
        for _ in 0..2 {
            assert!(
                !app.send(post("k")).await.is("412 outcome_unknown").says("sms").should_retry()
            );
        }
        assert_eq!(app.runs(), 3);
        calls.are("sms");
    }
}

#[tokio::test]
async fn a_failure_lapses_even_if_the_handler_has_lost_the_steps_error() {
    for on_failure in ON_FAILURE {
        let layer = builder().on_failure(on_failure).record_if(|_| true).build().unwrap();
        let (app, calls) = shop(layer, async |run, attempt: Attempt, calls: Calls| {
            let sms = match run {
                1 | 2 => sms_that_fails_once(run, attempt, calls).await,
                3 => attempt.step_once("renamed", || calls.make("renamed")).await,
                // It fails before it gets to the step.
                4 => Err(StepError::Failed(BROKEN)),
                _ => attempt.supply_step("sms", "found".to_owned()).await.map_err(Into::into),
            };
            sms.map_err(|_| StatusCode::BAD_REQUEST)
        });
        for summary in ["400 ", "400 ", "400 ", "400 ", "200 found", "200 found (replay)"] {
            app.send(post("k")).await.is(summary);
        }
        calls.are("sms");
    }
}

#[tokio::test]
async fn a_supplied_value_is_stored_and_never_replaced() {
    let (app, calls) =
        shop(builder().build().unwrap(), async |run, attempt: Attempt, calls: Calls| {
            let sms = match run {
                1 | 4 => sms_that_fails_once(run, attempt.clone(), calls.clone()).await?,
                _ => attempt.supply_step("sms", format!("found by {run}")).await?,
            };
            attempt.step("order", |_| calls.fail_if(run < 4, "order")).await?;
            Answer::Ok(sms)
        });
    for summary in ["502 ", "502 ", "502 ", "200 found by 2"] {
        app.send(post("k")).await.is(summary);
    }
    calls.are("sms order order order");
}

#[tokio::test]
async fn a_cleared_step_runs_again_in_this_attempt_or_the_next() {
    let (app, calls) =
        shop(builder().build().unwrap(), async |run, attempt: Attempt, calls: Calls| {
            let send = || attempt.step_once("sms", || calls.fail_if(run < 3, "sms"));
            match (run, send().await) {
                (1, Err(StepError::Failed(_))) => {
                    assert!(send().await.unwrap_err().is_outcome_unknown());
                    attempt.clear_step("sms").await?;
                    send().await
                }
                (2, Err(error)) if error.is_outcome_unknown() => {
                    attempt.clear_step("sms").await?;
                    Err(StepError::Failed(BROKEN))
                }
                (_, result) => result,
            }
        });
    for (summary, made) in [("502 ", "sms sms"), ("502 ", "sms sms"), ("200 sms#3", "sms sms sms")]
    {
        app.send(post("k")).await.is(summary);
        calls.are(made);
    }
}

#[tokio::test]
async fn a_steps_rejection_has_the_layers_form() {
    let layer = builder().render_rejection(|rejection| {
        Response::builder().status(418).body(rejection.kind().code().into()).ok()
    });
    let (app, _) = shop(layer.build().unwrap(), sms_that_fails_once);
    app.send(post("k")).await.is("502 ");
    app.send(post("k")).await.is("418 outcome_unknown");
}

#[tokio::test]
async fn a_handler_borrows_and_uses_the_question_mark() {
    async fn pay(attempt: Attempt, body: String) -> axum::response::Result<Json<Vec<String>>> {
        let (calls, mut log) = (Calls::default(), Vec::new());
        let note = async |key: String| {
            log.push(key.len().to_string());
            calls.make(&body).await
        };
        let charge = attempt.step("charge", note).await?;
        log.push(attempt.step_once("sms", || calls.make(&charge)).await?);
        Ok(Json(log))
    }
    let router = Router::new().route("/", routing::post(pay)).layer(builder().build().unwrap());
    let app = App::counting(builder().build().unwrap()).map(|_| router);
    app.send(post("k")).await.is(r#"200 ["36","payload#1#1"]"#);
}
