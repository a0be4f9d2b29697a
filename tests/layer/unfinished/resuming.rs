//! A reconciler that finishes a request without its caller.

use std::convert::Infallible;

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use futures_util::future::join3;
use http::StatusCode;
use tokio::time::{advance, sleep, timeout};
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, MemoryStore, OnFailure, OnLapse, Recording,
    RejectionKind::{self, InFlight, KeyReused, Overloaded, StoreUnavailable},
    RunError, Runner, Workspace,
    store::{Record, RecordInfo, StoredSteps},
};

use crate::support::{shop::*, *};

/// Resumes with the checkout, and gives the summary of its response or the reason why it did not run.
async fn resume(
    layer: &IdempotencyLayer<impl IdempotencyStore>,
    seen: &RecordInfo,
    calls: &Calls,
) -> Result<String, RejectionKind> {
    let calls = calls.clone();
    let work = async |attempt| {
        sleep(SECOND).await;
        Ok::<_, Infallible>(checkout(0, attempt, calls).await.into_response())
    };
    match layer.resume(seen, work).await {
        Err(RunError::Rejected(rejection)) => Err(rejection.kind()),
        result => Ok(Reply::read(result.unwrap()).await.summary()),
    }
}

/// A checkout whose first attempt has charged, and then failed.
async fn half_done(layer: &IdempotencyLayer<impl IdempotencyStore>) -> (App, Calls, RecordInfo) {
    let (app, calls) = shop(layer.clone(), async |run, attempt: Attempt, calls: Calls| {
        if run > 1 {
            return checkout(run, attempt, calls).await;
        }
        attempt.step("charge", |_| calls.make("charge")).await?;
        Err(tower_idempotency::StepError::Failed(BROKEN))
    });
    app.send(post("k")).await.is("502 ");
    (app, calls, unfinished(layer.store()).await)
}

#[tokio::test(start_paused = true)]
async fn callers_are_refused_until_the_reconciler_has_finished() {
    let by_route = builder().route("/", |route| route.on_lapse(OnLapse::Reject));
    for builder in [by_route, builder().on_lapse(OnLapse::Reject).track_unfinished(MONTH)] {
        let layer = builder.build().unwrap();
        let (app, calls, seen) = half_done(&layer).await;
        app.send(post("k")).await.is("412 outcome_unknown");
        advance(DAY - 5 * SECOND).await;
        assert_eq!(resume(&layer, &seen, &calls).await.unwrap(), "200 charge#1 sms#1");
        advance(DAY / 2).await;
        app.send(post("k")).await.is("200 charge#1 sms#1 (replay)");
        assert_eq!((resume(&layer, &seen, &calls).await, app.runs()), (Err(InFlight), 1));
        calls.are("charge sms");
    }
}

/// An operator's route may return the response as its own, under a key of its own.
#[tokio::test(start_paused = true)]
async fn the_word_on_recording_does_not_leave_with_the_response() {
    let layer = layer(MemoryStore::new());
    let (app, _, seen) = half_done(&layer).await;
    let refuse = async |_| Ok::<_, Infallible>((BROKEN, Recording::Keep, "no").into_response());
    let response = layer.resume(&seen, refuse).await.unwrap();
    assert!(response.extensions().get::<Recording>().is_none());
    app.send(post("k")).await.is("502 no (replay)");
}

#[tokio::test(start_paused = true)]
async fn of_two_reconcilers_and_a_retry_one_runs() {
    let layer = layer(MemoryStore::new());
    let (app, calls, seen) = half_done(&layer).await;
    let resume = || resume(&layer, &seen, &calls);
    let (first, second, retry) = join3(resume(), resume(), app.send(post("k"))).await;
    assert_eq!((first.unwrap(), second), ("200 charge#1 sms#1".into(), Err(InFlight)));
    retry.is("409 in_flight");
    calls.are("charge sms");
}

#[tokio::test(start_paused = true)]
async fn a_failure_lapses_again_and_the_old_look_no_longer_counts() {
    let layer = builder().track_unfinished(MONTH).build().unwrap();
    let (_, calls, first_look) = half_done(&layer).await;
    let refusal = async |attempt: Attempt| {
        assert_eq!((attempt.number(), attempt.key(), attempt.is_takeover()), (2, &b"k"[..], true));
        Ok::<_, Infallible>(StatusCode::BAD_REQUEST.into_response())
    };
    assert_eq!(
        layer.resume(&first_look, refusal).await.unwrap().headers()["idempotency-unfinished"],
        "true"
    );
    assert_eq!(resume(&layer, &first_look, &calls).await, Err(InFlight));

    let error = async |_| Err::<Response, _>("no gateway");
    let result = layer.resume(&unfinished(layer.store()).await, error).await;
    assert!(matches!(result, Err(RunError::Failed("no gateway"))));
    let seen = unfinished(layer.store()).await;
    assert_eq!(seen.record().attempt(), 3);

    assert!(layer.store().forget(seen.id()).await.unwrap());
    assert_eq!(resume(&layer, &seen, &calls).await, Err(InFlight));
    assert!(layer.store().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_resumed_attempt_has_its_routes_settings_and_is_recorded_before_it_returns() {
    let layer = builder().track_unfinished(MONTH).route("/", |route| route.ttl(7 * DAY));
    let layer = layer.build().unwrap();
    let (app, _, seen) = half_done(&layer).await;
    let refund = async |_| {
        let slowly = futures_util::stream::once(async {
            sleep(SECOND).await;
            Ok::<_, Infallible>("refunded")
        });
        let cookie = [("set-cookie", "secret")];
        Ok::<_, Infallible>(
            (StatusCode::GONE, Recording::Keep, cookie, Body::from_stream(slowly)).into_response(),
        )
    };
    drop(layer.resume(&seen, refund).await.unwrap());
    assert_eq!(app.send(post("k")).await.is("410 refunded (replay)").header("set-cookie"), None);
    advance(6 * DAY).await;
    app.send(post("k")).await.is("410 refunded (replay)");
}

#[tokio::test(start_paused = true)]
async fn a_resumed_attempt_outlives_its_future_and_a_drain_waits_for_it() {
    let store = MemoryStore::new();
    let (drained, other) = (layer(store.clone()), layer(store));
    let (app, calls, seen) = half_done(&other).await;
    timeout(SECOND / 2, resume(&drained, &seen, &calls)).await.unwrap_err();
    drained.drain().await;
    app.send(post("k")).await.is("200 charge#1 sms#1 (replay)");
    assert_eq!(resume(&drained, &seen, &calls).await, Err(Overloaded));
}

#[tokio::test(start_paused = true)]
async fn a_job_is_resumed_only_by_its_own_runner() {
    let store = MemoryStore::new();
    let runner = Runner::builder(store.clone()).on_failure(OnFailure::Lapse).build().unwrap();
    let (receipts, calls) = (runner.job("send-receipt"), Calls::default());
    let job = |run| {
        let calls = calls.clone();
        move |attempt| checkout_that_fails_once(run, attempt, calls)
    };
    receipts.run("acme", "k", "", job(1)).await.unwrap_err();
    let seen = unfinished(&store).await;

    let layer = layer(store.clone());
    assert_eq!(resume(&layer, &seen, &calls).await, Err(KeyReused));
    let (_, _, of_request) = half_done(&crate::support::layer(MemoryStore::new())).await;
    for (runner, seen) in
        [(&runner, &seen), (&runner.job("refund"), &seen), (&receipts, &of_request)]
    {
        let error = runner.resume(seen, job(2)).await.unwrap_err();
        assert!(matches!(error, RunError::Rejected(it) if it.kind() == KeyReused));
    }
    assert_eq!(receipts.resume(&seen, job(2)).await.unwrap(), "charge#1 sms#1");
    assert_eq!(receipts.run("acme", "k", "", job(1)).await.unwrap(), "charge#1 sms#1");
    calls.are("charge sms");
}

#[tokio::test(start_paused = true)]
async fn a_record_that_cannot_be_read_or_resumed_is_left_as_it_is() {
    let layer = builder().track_unfinished(MONTH).build().unwrap();
    let (_, calls, seen) = half_done(&layer).await;
    let (record, bytes) = (seen.record(), seen.record().steps().unwrap().as_bytes());
    let cut = Record::new(*record.fingerprint(), 1, record.state().clone())
        .with_steps(Some(StoredSteps::from_bytes(bytes[..10].to_vec())));
    let damaged = RecordInfo::new(*seen.id(), cut).with_times(seen.expires_at(), None);
    assert_eq!(resume(&layer, &damaged, &calls).await, Err(StoreUnavailable));
    assert!(unfinished(layer.store()).await.is_still(&seen));

    let unable = IdempotencyLayer::new(Stepless::default(), Workspace::single());
    let error =
        unable.resume(&seen, async |_| Ok::<_, Infallible>(().into_response())).await.unwrap_err();
    assert!(error.to_string().contains("cannot resume"), "{error}");
    calls.are("charge");
}

#[tokio::test(start_paused = true)]
async fn a_resume_that_fails_lapses_again_whatever_callers_would_get() {
    for on_failure in [OnFailure::Replay, OnFailure::Reject] {
        let layer = builder().on_failure(on_failure);
        let layer = layer.route("/", |route| route.on_failure(OnFailure::Lapse)).build().unwrap();
        let (_, calls, seen) = half_done(&layer).await;
        layer.resume(&seen, async |_| Err::<Response, _>("no gateway")).await.unwrap_err();
        let refusal = async |_| Ok::<_, Infallible>(StatusCode::CONFLICT.into_response());
        layer.resume(&unfinished(layer.store()).await, refusal).await.unwrap();
        let seen = unfinished(layer.store()).await;
        assert_eq!(resume(&layer, &seen, &calls).await.unwrap(), "200 charge#1 sms#1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_tracked_request_that_breaks_between_steps_stays_unfinished_under_any_profile() {
    for on_failure in [OnFailure::Replay, OnFailure::Reject] {
        let layer = builder().on_failure(on_failure).track_unfinished(MONTH).build().unwrap();
        let (app, calls, seen) = half_done(&layer).await;
        assert_eq!(resume(&layer, &seen, &calls).await.unwrap(), "200 charge#1 sms#1");
        app.send(post("k")).await.is("200 charge#1 sms#1 (replay)");
    }
}

#[tokio::test(start_paused = true)]
async fn a_reconciler_with_a_shorter_ttl_keeps_the_records_own() {
    let store = MemoryStore::new();
    let service = IdempotencyLayer::builder(store.clone(), Workspace::single()).ttl(7 * DAY);
    let (app, calls, seen) = half_done(&service.track_unfinished(MONTH).build().unwrap()).await;
    resume(&layer(store), &seen, &calls).await.unwrap();
    advance(6 * DAY).await;
    app.send(post("k")).await.is("200 charge#1 sms#1 (replay)");
}

/// With no label, the reconciler cannot know the route, and so the record's TTL.
#[tokio::test(start_paused = true)]
async fn a_record_from_before_tracking_is_not_shortened() {
    let store = MemoryStore::new();
    let on = || {
        IdempotencyLayer::builder(store.clone(), Workspace::single())
            .route("/", |route| route.ttl(7 * DAY))
    };
    let (app, calls, seen) = half_done(&on().build().unwrap()).await;
    resume(&on().track_unfinished(MONTH).build().unwrap(), &seen, &calls).await.unwrap();
    advance(6 * DAY).await;
    app.send(post("k")).await.is("200 charge#1 sms#1 (replay)");
    calls.are("charge sms");
}
