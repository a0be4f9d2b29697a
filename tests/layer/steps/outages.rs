//! Steps whose writes fail, whose futures are dropped, or whose claim is lost.

use std::{
    future::pending,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::time::{sleep, timeout};
use tower_idempotency::{
    Attempt, IdempotencyLayer, OnStoreError, StepError, Workspace, store::StoreErrorKind,
};

use crate::support::{shop::*, *};

const DONE: &str = "200 charge#1 sms#1";

fn link() -> Faulty<ModelStore> {
    Faulty::new(ModelStore::default())
}

/// Strikes `count` step writes, after letting `skip` pass. A checkout's writes are the charge's
/// value, the SMS's start and the SMS's value.
fn strike(link: &Faulty<ModelStore>, skip: usize, count: usize, fault: Fault) {
    let mut faults = (0..skip).map(|_| None).chain((0..count).map(move |_| Some(fault)));
    link.plan(move |call| if call == Call::SaveSteps { faults.next().flatten() } else { None });
}

#[tokio::test(start_paused = true)]
async fn a_step_costs_one_call_a_step_once_two_and_anything_else_none() {
    let (link, log) = (link(), Arc::new(Mutex::new(Vec::new())));
    let shared = log.clone();
    link.plan(move |call| {
        shared.lock().unwrap().push(call);
        None
    });
    let (app, _) = shop(layer(link.clone()), checkout_that_fails_once);
    app.send(post("k")).await.is("502 ");
    app.send(post("k")).await.is(DONE);
    App::counting(layer(link)).send(post("plain")).await.is("200 run 1");
    use Call::*;
    let expected =
        [Claim, SaveSteps, SaveSteps, SaveSteps, Abandon, Claim, Complete, Claim, Complete];
    assert_eq!(*log.lock().unwrap(), expected);
}

#[tokio::test(start_paused = true)]
async fn each_write_outlasts_a_short_outage() {
    for skip in 0..3 {
        for fault in [Fault::DOWN, Fault::LoseReply, Fault::Resend, Fault::Delay(9 * SECOND)] {
            let link = link();
            strike(&link, skip, 3, fault);
            let (app, calls) = shop(layer(link), checkout_that_fails_once);
            app.send(post("k")).await.is("502 ");
            app.send(post("k")).await.is(DONE);
            calls.are("charge sms");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_fails_for_long_gives_no_value_and_lands_later() {
    for (skip, made) in [(0, "charge"), (1, "charge"), (2, "charge sms")] {
        for on_failure in ON_FAILURE {
            for fault in [Fault::DOWN, Fault::LoseReply] {
                let link = link();
                strike(&link, skip, usize::MAX, fault);
                let layer = IdempotencyLayer::builder(link.clone(), Workspace::single());
                let (app, calls) = shop(layer.on_failure(on_failure).build().unwrap(), checkout);
                assert!(app.send(post("k")).await.is("503 store_unavailable").should_retry());
                calls.are(made);
                app.send(post("k")).await.is("409 in_flight");
                link.mend();
                settled(|| app.send(post("k"))).await.is(DONE);
                calls.are("charge sms");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_too_full_for_any_write_never_repeats_a_step_once() {
    for (skip, retry, made) in [
        (0, "200 charge#2 sms#1", "charge charge sms"),
        (1, DONE, "charge sms"),
        (2, "412 outcome_unknown", "charge sms"),
    ] {
        let link = link();
        strike(&link, skip, usize::MAX, Fault::Fail(StoreErrorKind::Full));
        let (app, calls) = shop(layer(link.clone()), checkout);
        app.send(post("k")).await.is("503 store_unavailable");
        link.mend();
        app.send(post("k")).await.is(retry);
        calls.are(made);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_future_is_unknown_only_inside_a_step_onces_closure() {
    // Each write and each closure takes a second.
    for (dropped_at, retry, made) in [
        (500, "200 charge#2 sms#1", "charge charge sms"),
        (1500, DONE, "charge sms"),
        (2500, DONE, "charge sms"),
        (3500, "412 outcome_unknown", "charge sms"),
        (4500, DONE, "charge sms"),
    ] {
        for fault in [Fault::Delay(SECOND), Fault::DelayReply(SECOND)] {
            let link = link();
            strike(&link, 0, usize::MAX, fault);
            let (app, calls) = shop(layer(link), move |run, attempt, calls| async move {
                let slowly = async |name: &'static str| {
                    let answer = calls.make(name).await;
                    sleep(SECOND).await;
                    answer
                };
                let steps = async {
                    let charge = attempt.step("charge", |_| slowly("charge")).await?;
                    Ok(format!("{charge} {}", attempt.step_once("sms", || slowly("sms")).await?))
                };
                let patience = if run == 1 { Duration::from_millis(dropped_at) } else { DAY };
                timeout(patience, steps).await.unwrap_or(Err(StepError::Failed(BROKEN)))
            });
            app.send(post("k")).await.is("502 ");
            app.send(post("k")).await.is(retry);
            calls.are(made);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_drop_only_the_same_step_may_be_entered_and_it_runs_once() {
    for skip in 0..2 {
        let link = link();
        strike(&link, skip, 1, Fault::LoseReply);
        let (app, calls) = shop(layer(link), async |_, attempt: Attempt, calls: Calls| {
            let send = || attempt.step_once("sms", || calls.make("sms"));
            assert!(timeout(SECOND, send()).await.is_err());
            assert!(attempt.step("other", |_| calls.make("other")).await.is_err());
            send().await
        });
        app.send(post("k")).await.is("200 sms#1");
        calls.are("sms");
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_is_cut_off_keeps_its_steps() {
    let (app, calls) = shop(builder().build().unwrap(), async |run, attempt, calls| {
        let answer = checkout(run, attempt, calls).await;
        if run == 1 { pending().await } else { answer }
    });
    app.start_and_leave(post("k")).await;
    sleep(601 * SECOND).await;
    app.send(post("k")).await.is(DONE);
    calls.are("charge sms");
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_was_overtaken_gets_no_value_and_starts_nothing() {
    for stalls_in_charge in [true, false] {
        let store = ModelStore::default();
        let link = Faulty::new(store.clone());
        let (stale, stale_calls) = shop(layer(link.clone()), move |_, attempt, calls| async move {
            let stall = |now: bool| sleep(u32::from(now) * 60 * SECOND);
            let charge = async |_| {
                stall(stalls_in_charge).await;
                calls.make("stale").await
            };
            attempt.step("charge", charge).await?;
            stall(!stalls_in_charge).await;
            attempt.step_once("sms", || calls.make("sms")).await
        });
        let first = stale.start(post("k")).await;
        sleep(SECOND).await;
        link.cut();
        sleep(40 * SECOND).await;
        let (successor, calls) = shop(layer(store), checkout_that_fails_once);
        successor.send(post("k")).await.is("502 ");
        link.mend();
        first.await.unwrap().is("409 in_flight");
        stale_calls.are("stale");
        successor.send(post("k")).await.is(if stalls_in_charge {
            DONE
        } else {
            "200 stale#1 sms#1"
        });
        calls.are(if stalls_in_charge { "charge sms" } else { "sms" });
    }
}

#[tokio::test(start_paused = true)]
async fn a_start_that_is_answered_after_the_lease_is_withdrawn() {
    let link = link();
    let mut writes = 0;
    link.plan(move |call| {
        writes += usize::from(call == Call::SaveSteps);
        match call {
            Call::Renew => Some(Fault::DOWN),
            Call::SaveSteps if writes == 2 => Some(Fault::DelayReply(4 * SECOND)),
            _ => None,
        }
    });
    let (app, calls) = shop(layer(link), async |run, attempt, calls| {
        sleep(28 * SECOND).await;
        checkout(run, attempt, calls).await
    });
    app.send(post("k")).await.is("409 in_flight");
    calls.are("charge");
    app.send(post("k")).await.is(DONE);
}

#[tokio::test(start_paused = true)]
async fn a_run_without_a_claim_takes_no_step() {
    let link = link();
    link.once(Call::Claim, Fault::DOWN);
    let layer = IdempotencyLayer::builder(link, Workspace::single());
    let (app, calls) =
        shop(layer.on_store_error(OnStoreError::RunUnprotected).build().unwrap(), checkout);
    app.send(post("k")).await.is("503 store_unavailable").says("needs a claim");
    calls.are("");
}
