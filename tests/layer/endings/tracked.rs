//! A tracked request that may have had an effect is saved only once its handler knows how it went.

use std::panic::resume_unwind;

use axum::response::IntoResponse;
use http::{HeaderName, StatusCode};
use tokio::time::sleep;
use tower::ServiceExt;
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, MemoryStore, OnFailure, Profile, Recording,
    StepError, Workspace,
    admin::{Admin, Label},
    store::RecordInfo,
};

use crate::support::{shop::*, *};

fn saving_failures() -> [IdempotencyLayer<MemoryStore>; 3] {
    let builders = [
        builder().profile(Profile::stripe()),
        builder().on_failure(OnFailure::Reject),
        builder().record_if(|_| true),
    ];
    builders.map(|builder| builder.track_unfinished(MONTH).build().unwrap())
}

async fn listed(layer: &IdempotencyLayer<MemoryStore>) -> Vec<RecordInfo> {
    layer.store().unfinished(None, 10).await.unwrap().records().to_vec()
}

async fn label(layer: &IdempotencyLayer<MemoryStore>) -> Option<Label> {
    Admin::new(layer.store().clone()).label(&listed(layer).await[0]).unwrap()
}

#[tokio::test]
async fn a_retry_that_is_refused_before_the_step_in_doubt_leaves_it_unfinished() {
    for status in [StatusCode::FORBIDDEN, StatusCode::CONFLICT, StatusCode::TOO_MANY_REQUESTS] {
        for (layer, has_debit) in
            [false, true].into_iter().flat_map(|it| saving_failures().map(|l| (l, it)))
        {
            let (app, _) =
                shop(layer.clone(), move |run, attempt: Attempt, calls: Calls| async move {
                    if has_debit {
                        attempt.step("debit", |_| calls.make("debit")).await?;
                    }
                    if run == 2 {
                        return Err(StepError::Failed(status));
                    }
                    attempt.step("charge", |_| calls.fail_if(run == 1, "charge")).await
                });
            app.send(post("k")).await.is("502 ");
            assert_eq!(app.send(post("k")).await.status, status);
            assert_eq!(listed(&layer).await.len(), 1);
            app.send(post("k")).await.is("200 charge#2");
            assert_eq!(app.runs(), 3);
        }
    }
}

#[tokio::test]
async fn a_retry_finishes_with_a_4xx_once_it_is_past_that_step_or_says_keep() {
    for (layer, keeps) in
        [false, true].into_iter().flat_map(|it| saving_failures().map(|l| (l, it)))
    {
        let (app, _) = shop(layer.clone(), move |run, attempt: Attempt, calls: Calls| async move {
            if run == 2 && keeps {
                return Answer::Ok((StatusCode::PAYMENT_REQUIRED, Recording::Keep).into_response());
            }
            attempt.step("charge", |_| calls.fail_if(run == 1, "charge")).await?;
            Ok(StatusCode::PAYMENT_REQUIRED.into_response())
        });
        app.send(post("k")).await.is("502 ");
        app.send(post("k")).await.is("402 ");
        app.send(post("k")).await;
        assert_eq!((listed(&layer).await.len(), app.runs()), (0, 2));
    }
}

#[tokio::test]
async fn a_first_attempt_that_breaks_after_its_mark_is_unfinished() {
    for (layer, panics) in
        [false, true].into_iter().flat_map(|it| saving_failures().map(|l| (l, it)))
    {
        let (app, _) = shop(layer.clone(), move |run, attempt: Attempt, _| async move {
            attempt.mark_effect();
            match run {
                1 if panics => resume_unwind(Box::new(())),
                1 => Err(BROKEN),
                _ => Ok(format!("attempt {}", attempt.number())),
            }
        });
        let first = tokio::spawn(app.router.clone().oneshot(post("k"))).await;
        assert_eq!((first.is_err(), listed(&layer).await.len()), (panics, 1));
        app.send(post("k")).await.is("200 attempt 2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_from_before_tracking_gets_a_label_when_a_retry_takes_it_over() {
    let store = MemoryStore::new();
    let handler = async |_, attempt: Attempt, calls: Calls| {
        attempt.step("debit", |_| calls.make("debit")).await?;
        attempt.step("charge", |_| calls.fail_if(true, "charge")).await
    };
    shop(layer(store.clone()), handler).0.send(post("k")).await.is("502 ");
    let tracking = IdempotencyLayer::builder(store, Workspace::single()).track_unfinished(MONTH);
    let tracking = tracking.build().unwrap();
    let (app, calls) = shop(tracking.clone(), handler);
    app.send(post("k")).await.is("502 ");
    calls.are("charge");
    assert_eq!(label(&tracking).await.unwrap().key(), Some("k"));

    let finish = async |_| Ok::<_, ()>("finished".into_response());
    tracking.resume(&listed(&tracking).await[0], finish).await.unwrap();
    sleep(DAY - SECOND).await;
    app.send(post("k")).await.is("200 finished (replay)");
    sleep(2 * SECOND).await;
    app.send(post("k")).await.is("502 ");
    assert_eq!(app.runs(), 2);
}

#[tokio::test]
async fn a_header_that_may_hold_a_secret_stays_out_of_the_label() {
    let header = |name| Workspace::header(HeaderName::from_static(name));
    let by_closure = Workspace::from_fn(|head| head.headers.get("x-client-secret").cloned());
    for (name, workspace, is_shown) in [
        ("api-key", header("api-key"), false),
        ("x-auth-token", header("x-auth-token"), false),
        ("apikey", header("apikey"), false),
        ("x-session-id", header("x-session-id"), false),
        ("x-client-secret", by_closure, false),
        ("x-shop", header("x-shop").secret(), false),
        ("x-shop", header("x-shop"), true),
        ("x-auth-user", header("x-auth-user"), true),
    ] {
        let layer =
            IdempotencyLayer::builder(MemoryStore::new(), workspace).track_unfinished(MONTH);
        let layer = layer.build().unwrap();
        let (app, _) = shop(layer.clone(), checkout_that_fails_once);
        // A key that happens to be the workspace's name does not make that a secret.
        app.send(request("POST /", &[(name, "acme"), ("idempotency-key", "acme")], "")).await;
        assert_eq!(label(&layer).await.unwrap().workspace(), is_shown.then_some("acme"), "{name}");
        assert_eq!(app.runs(), 1);
    }
}

#[tokio::test]
async fn a_store_without_room_for_that_label_loses_no_step() {
    let link = Faulty::new(ModelStore::default());
    shop(layer(link.clone()), checkout_that_fails_once).0.send(post("k")).await.is("502 ");
    let tracking = IdempotencyLayer::builder(link.clone(), Workspace::single());
    let (app, calls) = shop(tracking.track_unfinished(MONTH).build().unwrap(), checkout);
    link.once(Call::SaveSteps, Fault::Fail(tower_idempotency::store::StoreErrorKind::Full));
    app.send(post("k")).await.is("200 charge#1 sms#1");
    calls.are("");
}
