//! The saved input, and the failed step that a lapse remembers.

use http::StatusCode;
use tower_idempotency::{
    Attempt, BoxStore, IdempotencyLayer, IdempotencyStore, MemoryStore, Payload, StepError,
    Workspace, admin::Finding, store::StoreErrorKind,
};

use crate::support::{shop::*, *};

fn tracked() -> IdempotencyLayer<MemoryStore> {
    builder().track_unfinished(MONTH).build().unwrap()
}

#[tokio::test]
async fn a_refusal_after_the_input_frees_the_key() {
    for store in [BoxStore::new(MemoryStore::new()), BoxStore::new(ModelStore::default())] {
        let layer = IdempotencyLayer::builder(store, Workspace::single()).track_unfinished(MONTH);
        let (app, calls) =
            shop(layer.build().unwrap(), async |run, attempt: Attempt, calls: Calls| {
                if attempt.input(run).await? == 1 {
                    return Err(StepError::Failed(StatusCode::BAD_REQUEST));
                }
                attempt.step("pay", |_| calls.make("pay")).await
            });
        let with_code = |code| request("POST /", &[("idempotency-key", "k")], code);
        assert_eq!(
            app.send(with_code("wrong")).await.is("400 ").header("idempotency-unfinished"),
            None
        );
        app.send(with_code("right")).await.is("200 pay#1");
        calls.are("pay");
    }
}

#[tokio::test]
async fn the_input_takes_back_no_effect_and_every_attempt_gets_the_first() {
    let layer = builder().payload(Payload::unread()).build().unwrap();
    let (app, _) = shop(layer, async |run, attempt: Attempt, _| -> Answer {
        let input = attempt.input(run).await?;
        if run == 1 {
            attempt.mark_effect();
        }
        if run < 3 {
            Err(StepError::Failed(BROKEN))
        } else {
            Ok(format!("{input} {}", attempt.number()))
        }
    });
    app.send(post("k")).await.is("502 ");
    app.send(post("k")).await.is("502 ");
    app.send(post("k")).await.is("200 1 3");
}

#[tokio::test]
async fn an_input_that_cannot_be_saved_is_refused_and_the_key_is_free() {
    let store = Faulty::new(ModelStore::default());
    let (app, calls) = shop(layer(store.clone()), async |run, attempt: Attempt, calls: Calls| {
        match run {
            1 => drop(attempt.input("x".repeat(1 << 20)).await?),
            2 => drop(attempt.input(f64::NAN).await?),
            _ => drop(attempt.input(1).await?),
        }
        let paid = attempt.step("pay", |_| calls.make("pay")).await?;
        Answer::Ok(format!("{paid} in attempt {}", attempt.number()))
    });
    app.send(post("k")).await.is("413 request_too_large").says("1048576 bytes");
    app.send(post("k")).await.is("500 step_invalid").says("reads back from JSON");
    store.plan(|call| (call == Call::SaveSteps).then_some(Fault::Fail(StoreErrorKind::Full)));
    app.send(post("k")).await.is("503 store_unavailable");
    store.mend();
    app.send(post("k")).await.is("200 pay#1 in attempt 1");
    calls.are("pay");
}

#[tokio::test]
async fn the_input_comes_first_and_needs_no_key() {
    let (app, _) = shop(tracked(), async |_, attempt: Attempt, calls: Calls| -> Answer {
        attempt.step("pay", |_| calls.make("pay")).await?;
        Ok(attempt.input("late".to_owned()).await?)
    });
    app.send(post("k")).await.is("500 step_invalid").says("must be the first");
    assert_eq!(Attempt::keyless().input(7).await.unwrap(), 7);
}

/// The transfer fails in the first `failures` runs.
fn payout(layer: &IdempotencyLayer<MemoryStore>, has_input: bool, failures: usize) -> (App, Calls) {
    shop(layer.clone(), move |run, attempt: Attempt, calls: Calls| async move {
        match has_input {
            true => attempt.input(5).await?,
            false => attempt.step("input", async |_| Ok(5)).await?,
        };
        attempt.step("debit", |_| calls.make("debit")).await?;
        attempt.step("transfer", |_| calls.fail_if(run <= failures, "transfer")).await
    })
}

#[tokio::test]
async fn a_lapse_names_the_step_that_failed_only_for_a_handler_that_calls_input() {
    let steps = b"\x01\x05input\x015\x01\x05debit\x09\"debit#1\"";
    let note = b"\x05\x08transfer\0\0\0\0\0\0\0\0\0\0\0\0";
    for (has_input, end) in [(true, [&steps[..], note].concat()), (false, steps.to_vec())] {
        let layer = tracked();
        payout(&layer, has_input, 1).0.send(post("k")).await.is("502 ");
        let seen = unfinished(layer.store()).await;
        let failed = layer.admin().failed_step(&seen).unwrap();
        assert_eq!(failed.as_deref(), has_input.then_some("transfer"));
        // This pins the note, as in `docs/format.md`.
        assert!(seen.record().steps().unwrap().as_bytes().ends_with(&end));
    }
}

#[tokio::test]
async fn an_operator_settles_the_step_that_failed() {
    let done = || Finding::step_value("transfer", "found");
    for (has_input, finding, answer, effects) in [
        (true, done(), "200 found", "debit transfer"),
        (false, done(), "200 found", "debit transfer"),
        (true, Finding::step_no_effect("transfer"), "200 transfer#2", "debit transfer transfer"),
    ] {
        let layer = tracked();
        let (app, calls) = payout(&layer, has_input, 1);
        app.send(post("k")).await.is("502 ");
        layer.admin().resolve(&unfinished(layer.store()).await, finding).await.unwrap();
        app.send(post("k")).await.is(answer);
        calls.are(effects);
    }
}

#[tokio::test]
async fn a_finding_about_another_step_names_the_one_that_failed() {
    let layer = tracked();
    payout(&layer, true, 1).0.send(post("k")).await.is("502 ");
    let seen = unfinished(layer.store()).await;
    for finding in [
        Finding::step_value("Transfer", &1),
        Finding::step_no_effect("debit"),
        Finding::no_effect(),
    ] {
        let error = layer.admin().resolve(&seen, finding).await.unwrap_err().to_string();
        assert!(error.contains("the step to resolve is \"transfer\""), "{error}");
    }
    assert!(layer.store().inspect(seen.id()).await.unwrap().unwrap().is_still(&seen));
}

#[tokio::test]
async fn a_misspelt_step_must_be_taken_back_before_the_right_one_is_given() {
    let layer = tracked();
    let (app, _) = payout(&layer, false, 1);
    app.send(post("k")).await.is("502 ");
    let resolve =
        async |finding| layer.admin().resolve(&unfinished(layer.store()).await, finding).await;
    resolve(Finding::step_value("Transfer", "found")).await.unwrap();
    let error = resolve(Finding::step_value("transfer", "found")).await.unwrap_err();
    assert!(error.to_string().contains("is \"Transfer\", not"), "{error}");
    resolve(Finding::step_no_effect("Transfer")).await.unwrap();
    resolve(Finding::step_value("transfer", "found")).await.unwrap();
    app.send(post("k")).await.is("200 found");
}
