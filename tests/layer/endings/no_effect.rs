//! A failure that asks for a retry, or that is known to have had no effect.

use std::pin::pin;

use axum::extract::Request;
use futures_util::future::poll_immediate;
use http::StatusCode;
use tokio::time::sleep;
use tower_idempotency::{Attempt, IdempotencyStore, OnFailure, OnLapse, Profile, StepError};

use crate::support::{shop::*, *};

const INVALID: StatusCode = StatusCode::UNPROCESSABLE_ENTITY;

fn corrected() -> Request {
    request("POST /", &[("idempotency-key", "k")], "corrected")
}

#[tokio::test]
async fn a_failure_that_asks_for_a_retry_is_never_saved() {
    for header in ["x-should-retry", "stripe-should-retry"] {
        for (builder, is_marked) in [false, true].into_iter().flat_map(|is_marked| {
            let profiles = [Profile::ietf(), Profile::stripe()].map(|it| builder().profile(it));
            let others = [builder().on_failure(OnFailure::Reject), builder().record_if(|_| true)];
            profiles.into_iter().chain(others).map(move |builder| (builder, is_marked))
        }) {
            let (app, _) =
                shop(builder.build().unwrap(), move |run, attempt: Attempt, _| async move {
                    if is_marked {
                        attempt.mark_effect();
                    }
                    let busy = (StatusCode::CONFLICT, [(header, "true")]);
                    if run == 1 { Err(busy) } else { Ok(format!("attempt {}", attempt.number())) }
                });
            let first = app.send(post("k")).await;
            assert_eq!(first.is("409 ").header("idempotency-unfinished").is_some(), is_marked);
            app.send(post("k")).await.is(if is_marked { "200 attempt 2" } else { "200 attempt 1" });
            assert_eq!(app.runs(), 2);
        }
    }
}

async fn text(attempt: &Attempt, calls: &Calls, is_valid: bool) -> Answer {
    let send = async || if is_valid { calls.make("sms").await } else { Err(INVALID) };
    attempt.step_once_unless("sms", send, |error| *error == INVALID).await
}

#[tokio::test]
async fn a_step_that_is_known_to_have_had_no_effect_frees_its_key() {
    for on_failure in ON_FAILURE {
        let layer = builder().on_failure(on_failure).on_lapse(OnLapse::Reject);
        let layer = layer.track_unfinished(MONTH).build().unwrap();
        let handler = async |run, attempt, calls| text(&attempt, &calls, run > 1).await;
        let (app, calls) = shop(layer.clone(), handler);
        assert_eq!(app.send(post("k")).await.is("422 ").header("idempotency-unfinished"), None);
        assert!(layer.store().unfinished(None, 10).await.unwrap().records().is_empty());
        app.send(corrected()).await.is("200 sms#1");
        calls.are("sms");
    }
}

#[tokio::test]
async fn clear_effect_takes_back_the_mark() {
    let layer = builder().on_lapse(OnLapse::Reject).build().unwrap();
    let (app, _) = shop(layer, async |run, attempt: Attempt, _| {
        attempt.mark_effect();
        attempt.clear_effect();
        if run == 2 {
            attempt.mark_effect();
        }
        BROKEN
    });
    app.send(post("k")).await.is("502 ");
    app.send(corrected()).await.is("502 ");
    app.send(corrected()).await.is("412 outcome_unknown");
    assert_eq!(app.runs(), 2);
}

#[tokio::test]
async fn nothing_takes_back_another_effect() {
    for earlier in ["mark", "step", "failed step", "step_once", "unknown step", "attempt"] {
        let (app, _) = shop(
            builder().build().unwrap(),
            move |run, attempt: Attempt, calls: Calls| async move {
                let charge = |fails| calls.fail_if(fails, "charge");
                match earlier {
                    "step" | "failed step" => {
                        _ = attempt.step("a", |_| charge(earlier != "step")).await
                    }
                    "step_once" => _ = attempt.step_once("a", || charge(false)).await,
                    "unknown step" => _ = attempt.step_once("a", || charge(true)).await,
                    _ => attempt.mark_effect(),
                }
                if earlier != "mark" && (earlier, run) != ("attempt", 1) {
                    attempt.clear_effect();
                }
                if matches!(earlier, "mark" | "step" | "step_once") {
                    text(&attempt, &calls, false).await?;
                }
                Answer::<()>::Err(StepError::Failed(INVALID))
            },
        );
        for _ in 0..2 {
            app.send(post("k")).await.is("422 ");
            assert_eq!(app.send(corrected()).await.summary(), "409 key_reused", "{earlier}");
        }
        assert_eq!(app.runs(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_step_that_is_dropped_as_soon_as_it_knows_of_no_effect_is_cleared() {
    let link = Faulty::new(ModelStore::default());
    link.plan(|_| Some(Fault::Delay(SECOND / 100)));
    let (app, calls) = shop(layer(link), async |run, attempt: Attempt, calls: Calls| {
        attempt.step("charge", |_| calls.make("charge")).await?;
        let send = || calls.fail_if(run == 1, "sms");
        let mut step = pin!(attempt.step_once_unless("sms", send, |_| true));
        while run == 1 && calls.all().len() < 2 {
            sleep(SECOND / 1000).await;
            assert!(poll_immediate(&mut step).await.is_none());
        }
        if run == 1 { Err(StepError::Failed(BROKEN)) } else { step.await }
    });
    app.send(post("k")).await.is("502 ");
    app.send(post("k")).await.is("200 sms#2");
    calls.are("charge sms sms");
}
