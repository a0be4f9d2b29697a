//! A handler that runs a job or sends a sub-request, and passes on what comes of it.

use std::convert::Infallible;

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use tokio::time::sleep;
use tower::ServiceExt;
use tower_idempotency::{
    IdempotencyLayer, IdempotencyLayerBuilder, IdempotencyStore, MemoryStore, OnFailure, Profile,
    Recording, RunError, Runner,
};

use crate::support::*;

fn saving_failures() -> [IdempotencyLayerBuilder<MemoryStore>; 5] {
    let as_success = |_: &_| Some(http::Response::new("refused".into()));
    [
        builder().profile(Profile::stripe()),
        builder().profile(Profile::ietf()),
        builder().record_if(|_| true),
        builder().on_failure(OnFailure::Reject),
        builder().render_rejection(as_success),
    ]
}

/// Runs one job with this payload, and answers with its result or its rejection.
fn running(
    layer: IdempotencyLayer<MemoryStore>,
    runner: &Runner<impl IdempotencyStore>,
    payload: &'static str,
) -> App {
    let runner = runner.clone();
    App::new(layer, move |run, _| {
        let runner = runner.clone();
        async move {
            let job = async move |_| Ok::<_, Infallible>(format!("job of run {run}"));
            match runner.run("jobs", "job", payload, job).await {
                Err(RunError::Rejected(rejection)) => Err(rejection),
                result => Ok(result.unwrap()),
            }
        }
    })
}

#[tokio::test(start_paused = true)]
async fn a_jobs_rejection_that_asks_for_a_retry_is_not_saved() {
    for (is_outage, builder) in
        [false, true].into_iter().flat_map(|it| saving_failures().map(|b| (it, b)))
    {
        let link = Faulty::new(MemoryStore::new());
        let runner = Runner::new(link.clone());
        let app = running(builder.build().unwrap(), &runner, "");
        let slow_failure = async |_| {
            sleep(2 * SECOND).await;
            Err::<(), _>(())
        };
        let other = tokio::spawn(async move { runner.run("jobs", "job", "", slow_failure).await });
        sleep(SECOND).await;
        link.plan(move |call| (is_outage && call == Call::Claim).then_some(Fault::DOWN));
        assert!(app.send(post("k")).await.should_retry());

        link.mend();
        other.await.unwrap().unwrap_err();
        app.send(post("k")).await.is("200 job of run 2");
    }
}

#[tokio::test]
async fn a_jobs_final_rejection_is_replayed_as_it_was_sent() {
    let runner = Runner::new(MemoryStore::new());
    running(layer(MemoryStore::new()), &runner, "a").send(post("k")).await.is("200 job of run 1");
    for (profile, status) in [(Profile::stripe(), 400), (Profile::ietf(), 422)] {
        let app = running(builder().profile(profile).build().unwrap(), &runner, "b");
        let (first, replay) = (app.send(post("k")).await, app.send(post("k")).await);
        assert_eq!((first.status.as_u16(), replay.is_replay(), app.runs()), (status, true, 1));
        let form = |reply: &Reply| {
            (reply.status, reply.headers["content-type"].clone(), reply.body.clone())
        };
        assert_eq!(form(&replay), form(&first));
    }
}

/// Answers with the response of `inner` to the key `sub`, changed by `change`.
fn forwarding(layer: IdempotencyLayer<MemoryStore>, inner: &App, change: fn(&mut Response)) -> App {
    let inner = inner.router.clone();
    App::new(layer, move |_, _| {
        let response = inner.clone().oneshot(post("sub"));
        async move {
            let mut response = response.await.unwrap();
            change(&mut response);
            response
        }
    })
}

#[tokio::test]
async fn a_sub_requests_rejection_is_saved_only_if_the_handler_makes_a_success_of_it() {
    let (inner, gate) = App::gated(layer(MemoryStore::new()));
    let running = inner.start(post("sub")).await;
    let stripe = || builder().profile(Profile::stripe()).build().unwrap();
    let passing = forwarding(stripe(), &inner, |_| {});
    let accepting = forwarding(stripe(), &inner, |it| *it.status_mut() = StatusCode::ACCEPTED);
    passing.send(post("k")).await.is("409 in_flight");
    accepting.send(post("k")).await.is("202 in_flight");

    gate.open();
    running.await.unwrap();
    assert_eq!(passing.send(post("k")).await.text(), "run 1");
    accepting.send(post("k")).await.is("202 in_flight");
    assert_eq!((passing.runs(), accepting.runs()), (2, 1));
}

#[tokio::test]
async fn a_recording_governs_only_the_key_that_it_was_meant_for() {
    for (recording, status, outer_runs) in [
        (Recording::Release, StatusCode::OK, 1),
        (Recording::Withhold, StatusCode::OK, 1),
        (Recording::Keep, StatusCode::BAD_GATEWAY, 2),
    ] {
        let layer = layer(MemoryStore::new());
        let inner =
            App::new(layer.clone(), move |_, _| async move { (status, recording).into_response() });
        let outer = forwarding(layer, &inner, |_| {});
        for _ in 0..2 {
            assert_eq!(outer.send(post("k")).await.status, status, "{recording:?}");
        }
        assert_eq!((outer.runs(), inner.runs()), (outer_runs, 1), "{recording:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_drain_lets_a_job_inside_a_handler_make_keyed_requests() {
    let (layer, runner) = (layer(MemoryStore::new()), Runner::new(MemoryStore::new()));
    let inner = App::counting(layer.clone());
    let called = inner.clone();
    let outer = App::new(layer.clone(), move |_, _| {
        let (runner, sub_request) = (runner.clone(), called.send(post("sub")));
        let job = async move |_| {
            sleep(5 * SECOND).await;
            Ok::<_, Infallible>(sub_request.await.summary())
        };
        async move { runner.run("jobs", "job", "", job).await.unwrap() }
    });
    let call = outer.start(post("k")).await;
    layer.drain().await;
    call.await.unwrap().is("200 200 run 1");
    inner.send(post("stranger")).await.is("503 overloaded");
}
