//! Steps that do not fit the stored ones, the rules or a limit.

use std::future::ready;

use http::StatusCode;
use tokio::task::yield_now;
use tower_idempotency::{
    Attempt, IdempotencyLayer, MemoryStore, OnStoreError, StepError, Workspace,
};

use crate::support::{shop::*, *};

#[tokio::test]
async fn code_that_does_not_fit_runs_nothing_and_a_rollback_resumes() {
    for on_failure in ON_FAILURE {
        let layer = builder().on_failure(on_failure).build().unwrap();
        let (app, calls) = shop(layer, async |run, attempt: Attempt, calls: Calls| {
            let take = |name| attempt.step(name, |_| calls.make("changed"));
            match run {
                1 => checkout(run, attempt.clone(), calls.clone()).await.and(take("").await),
                2 => take("renamed").await,
                3 => take("sms").await,
                4 => take("charge").await.and(take("inserted").await),
                5 => {
                    let count = async |_| calls.make("changed").await.map(|text| text.len());
                    Ok(attempt.step("charge", count).await?.to_string())
                }
                _ => checkout(run, attempt.clone(), calls.clone()).await,
            }
        });
        for cause in
            ["needs a name", "earlier attempt", "earlier attempt", "earlier attempt", "usize"]
        {
            let reply = app.send(post("k")).await;
            assert!(!reply.is("500 step_invalid").says(cause).text().contains("charge#1"));
        }
        app.send(post("k")).await.is("200 charge#1 sms#1");
        calls.are("charge sms");
    }
}

#[tokio::test]
async fn a_step_that_breaks_a_rule_does_not_run() {
    for (case, cause, made) in [
        ("repeated", "done already", "a"),
        ("nested", "one at a time", ""),
        ("joined", "one at a time", "a"),
        ("fallback", "cannot follow", "a"),
        ("long name", "1 to 100 bytes", "a"),
        ("supplied", "not unknown", ""),
        ("cleared", "done already", "a"),
    ] {
        let (app, calls) = shop(builder().build().unwrap(), move |_, attempt, calls| async move {
            let slowly = async |_| {
                yield_now().await;
                calls.fail_if(case == "fallback", "a").await
            };
            let (a, b) = (attempt.step("a", slowly), attempt.step_once("b", || calls.make("b")));
            match case {
                "repeated" => a.await.and(attempt.step_once("a", || calls.make("b")).await),
                "nested" => attempt.step("a", |_| b).await.map_err(|error| match error {
                    StepError::Failed(inner) => inner,
                    _ => panic!("the outer step was refused"),
                }),
                "joined" => futures_util::future::join(a, b).await.1,
                "fallback" => a.await.or(b.await),
                "long name" => {
                    attempt.step(&"n".repeat(100), |_| calls.make("a")).await?;
                    attempt.step(&"n".repeat(101), |_| calls.make("b")).await
                }
                "supplied" => Ok(attempt.supply_step("a", String::new()).await?),
                _ => Ok(attempt.clear_step(a.await.map(|_| "a")?).await.map(|()| String::new())?),
            }
        });
        app.send(post("k")).await.is("500 step_invalid").says(cause);
        calls.are(made);
    }
}

#[tokio::test]
async fn a_step_that_has_succeeded_cannot_be_cleared_by_a_retry() {
    let (app, calls) = shop(builder().build().unwrap(), async |run, attempt: Attempt, calls| {
        if run == 2 {
            attempt.clear_step("charge").await?;
        }
        checkout_that_fails_once(run, attempt, calls).await
    });
    for summary in ["502 ", "500 step_invalid", "200 charge#1 sms#1"] {
        app.send(post("k")).await.is(summary);
    }
    calls.are("charge sms");
}

#[tokio::test]
async fn a_record_holds_256_steps() {
    let (app, calls) =
        shop(builder().build().unwrap(), async |_, attempt: Attempt, calls: Calls| {
            for index in 0..=256 {
                attempt.step_once(&index.to_string(), || calls.make("item")).await?;
            }
            Answer::Ok(())
        });
    for _ in 0..2 {
        app.send(post("k")).await.is("500 step_invalid").says("limit of 256");
        assert_eq!(calls.all().len(), 256);
    }
}

#[tokio::test]
async fn a_value_that_cannot_be_kept_is_never_made_again_and_can_be_supplied() {
    const MIB: usize = 1 << 20;
    // The JSON of `(text, 0.0)` is 8 bytes longer than the text, and the first step's is 9 bytes.
    for (store_bytes, len, number, is_kept) in [
        (8 * MIB, MIB - 17, 0.0, true),
        (8 * MIB, MIB - 16, 0.0, false),
        (8 * MIB, 0, f64::NAN, false),
        (MIB / 16, MIB / 8, 0.0, false),
    ] {
        let layer = layer(MemoryStore::with_max_bytes(store_bytes));
        let (app, calls) = shop(layer, move |run, attempt, calls| async move {
            attempt.step("first", |_| calls.make("first")).await?;
            let large = async |_| calls.make("large").await.map(|_| ("x".repeat(len), number));
            let (text, _) = match attempt.step("large", large).await {
                Err(_) if run == 3 => attempt.supply_step("large", ("small".into(), 0.0)).await?,
                result => result?,
            };
            Answer::Ok(text.len().to_string())
        });
        if is_kept {
            app.send(post("k")).await.is(&format!("200 {len}"));
        } else {
            for summary in ["410 response_not_stored", "410 response_not_stored", "200 5"] {
                app.send(post("k")).await.is(summary);
            }
        }
        calls.are("first large");
    }
}

#[tokio::test]
async fn a_store_without_steps_fails_them_before_they_run() {
    let (app, calls) = shop(layer(Stepless::default()), checkout);
    app.send(post("k")).await.is("500 step_invalid").says("does not keep steps");
    calls.are("");
}

#[tokio::test(start_paused = true)]
async fn damaged_steps_run_no_handler() {
    for steps in [
        &b""[..],
        b"\x02",
        b"\x01\x04\x01a",
        b"\x01\x00\x02a",
        b"\x01\x01\x01a",
        b"\x01\x00\x01\xff",
    ] {
        let layer = IdempotencyLayer::builder(Stepless::granting(steps), Workspace::single());
        let app =
            App::counting(layer.on_store_error(OnStoreError::RunUnprotected).build().unwrap());
        app.send(post("k")).await.is("503 store_unavailable");
        assert_eq!(app.runs(), 0);
    }
}

#[tokio::test]
async fn a_step_after_the_response_does_not_run() {
    let (sender, mut attempts) = tokio::sync::mpsc::unbounded_channel();
    let (app, calls) = shop(builder().build().unwrap(), move |_, attempt, _| {
        sender.send(attempt).unwrap();
        ready(StatusCode::BAD_REQUEST)
    });
    app.send(post("k")).await.is("400 ");
    let late = checkout(1, attempts.recv().await.unwrap(), calls.clone()).await;
    assert!(late.unwrap_err().to_string().contains("needs a claim"));
    calls.are("");
}
