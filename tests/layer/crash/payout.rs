//! The payout of `docs/steps.md`, with its reconciler.

use std::time::Duration;

use axum::{
    Json, Router,
    http::StatusCode,
    response::{IntoResponse, Response, Result},
    routing::post,
};
use serde::{Deserialize, Serialize};
use tower_idempotency::{
    Attempt, BoxStore, ConfigError, IdempotencyLayer, Recording, Workspace,
    testing::{CrashFailure, CrashReport, CrashTest, EffectError, World},
};

use super::{assert_fails, manual::assert_shows, request};
use crate::support::{self, MONTH};

#[derive(Deserialize, Serialize)]
struct Payout;

#[derive(Clone)]
struct Bank(World);

impl Bank {
    async fn debit(&self, key: &str, _: &Payout) -> Result<(), EffectError> {
        self.0.keyed_effect("debit", key).await
    }

    async fn transfer(&self, key: &str, _: &Payout) -> Result<(), EffectError> {
        self.0.keyed_effect("transfer", key).await
    }

    async fn refund(&self, key: &str, _: &Payout) -> Result<(), EffectError> {
        self.0.keyed_effect("refund", key).await
    }

    async fn void(&self, key: &str) -> Result<bool, EffectError> {
        self.0.void(key).await
    }
}

async fn pay(bank: Bank, attempt: Attempt, payout: Payout) -> Result<Response> {
    let payout = attempt.input(payout).await?;
    attempt.step("debit", async |key| bank.debit(&key, &payout).await).await?;
    attempt.step("transfer", async |key| bank.transfer(&key, &payout).await).await?;
    Ok(StatusCode::CREATED.into_response())
}

fn app(store: BoxStore, bank: Bank) -> Result<Router, ConfigError> {
    let layer = IdempotencyLayer::builder(store, Workspace::credentials())
        .track_unfinished(Duration::from_secs(30 * 86_400))
        .build()?;
    let pay = move |attempt, payout| pay(bank, attempt, payout);
    tokio::spawn(layer.reconciler().on("POST /payouts", pay.clone()).run());
    let handler = move |attempt, Json(payout)| pay(attempt, payout);
    Ok(Router::new().route("/payouts", post(handler)).layer(layer))
}

async fn pay_or_refund(bank: Bank, attempt: Attempt, payout: Payout) -> Result<Response> {
    let payout = attempt.input(payout).await?;
    attempt.step("debit", async |key| bank.debit(&key, &payout).await).await?;
    let transfer = async |key: String| match bank.transfer(&key, &payout).await {
        // `void` cancels the key for good. It gives `false` if the transfer was made after all.
        Err(_) if attempt.number() >= 5 => bank.void(&key).await.map(|is_void| !is_void),
        made => made.map(|()| true),
    };
    if attempt.step("transfer", transfer).await? {
        return Ok(StatusCode::CREATED.into_response());
    }
    attempt.step("refund", async |key| bank.refund(&key, &payout).await).await?;
    Ok((StatusCode::UNPROCESSABLE_ENTITY, Recording::Keep, "refunded").into_response())
}

/// Saves its decision as the step's value, but takes the bank's silence for a no.
async fn refund_without_asking(bank: Bank, attempt: Attempt, payout: Payout) -> Result<Response> {
    let payout = attempt.input(payout).await?;
    attempt.step("debit", async |key| bank.debit(&key, &payout).await).await?;
    let transfer = async |key: String| match bank.transfer(&key, &payout).await {
        Err(_) if attempt.number() >= 3 => Ok(false),
        made => made.map(|()| true),
    };
    if attempt.step("transfer", transfer).await? {
        return Ok(StatusCode::CREATED.into_response());
    }
    attempt.step("refund", async |key| bank.refund(&key, &payout).await).await?;
    Ok((StatusCode::UNPROCESSABLE_ENTITY, Recording::Keep).into_response())
}

async fn debit_before_input(bank: Bank, attempt: Attempt, payout: Payout) -> Result<Response> {
    bank.debit(&attempt.derive_key("debit"), &payout).await?;
    let payout = attempt.input(payout).await?;
    attempt.step("transfer", async |key| bank.transfer(&key, &payout).await).await?;
    Ok(StatusCode::CREATED.into_response())
}

async fn crash_test<Fut: Future<Output = Result<Response>> + Send + 'static>(
    pay: fn(Bank, Attempt, Payout) -> Fut,
    has_reconciler: bool,
) -> Result<CrashReport, CrashFailure> {
    let app = |world: World| {
        let layer = IdempotencyLayer::builder(world.store(), Workspace::single());
        let layer = layer.track_unfinished(MONTH).build().unwrap();
        let pay = move |attempt, payout| pay(Bank(world.clone()), attempt, payout);
        if has_reconciler {
            let reconciler = layer.reconciler().on("POST /", pay.clone());
            tokio::spawn(reconciler.every(Duration::from_millis(100)).run());
        }
        Router::new().route("/", post(move |attempt| pay(attempt, Payout))).layer(layer)
    };
    let is_settled =
        |world: &World| world.count("transfer") + world.count("refund") == world.count("debit");
    let test = CrashTest::new(app).check("paid or refunded", is_settled);
    test.caller_may_never_return(true).run(request).await
}

#[tokio::test]
async fn the_recipes_pass_although_the_caller_never_returns() {
    let source = include_str!("payout.rs");
    for name in ["async fn pay(", "fn app(", "async fn pay_or_refund("] {
        let function = source[source.find(name).unwrap()..].split("\n}\n").next().unwrap();
        assert_shows("docs/steps.md", &[function]);
    }
    let headers =
        [("idempotency-key", "k"), ("x-api-key", "a"), ("content-type", "application/json")];
    let whole = CrashTest::new(|world| app(world.store(), Bank(world)).unwrap());
    let whole = whole.check("paid", |world| world.count("debit") == world.count("transfer"));
    let whole = whole
        .caller_may_never_return(true)
        .run(|| support::request("POST /payouts", &headers, "null"));
    for report in [whole.await, crash_test(pay_or_refund, true).await] {
        assert_eq!(report.unwrap().waiting_for_a_person(), 0);
    }
}

#[tokio::test]
async fn giving_up_without_the_providers_word_fails() {
    let words = ["`transfer` happens, but its answer is lost", "`refund` happens", "void it"];
    assert_fails(crash_test(refund_without_asking, true).await, &words);
}

#[tokio::test]
async fn a_caller_who_never_returns_needs_a_reconciler_and_no_effect_before_the_input() {
    assert_fails(
        crash_test(pay, false).await,
        &["nothing finished the request", "layer.reconciler()"],
    );
    assert_fails(
        crash_test(debit_before_input, true).await,
        &["`debit` happens", "before any effect"],
    );
}

#[tokio::test]
async fn what_a_reconciler_leaves_to_a_person_is_counted() {
    async fn notify(bank: Bank, attempt: Attempt, payout: Payout) -> Result<Response> {
        attempt.input(payout).await?;
        Ok(attempt.step_once("sms", || bank.0.effect("sms")).await?.into_response())
    }
    assert!(crash_test(notify, true).await.unwrap().waiting_for_a_person() > 0);
}
