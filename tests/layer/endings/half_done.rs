//! An attempt that ends with its work half done: what it, its tasks and its caller are told.

use axum::extract::Request;
use http::StatusCode;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};
use tower_idempotency::{
    Attempt, IdempotencyLayer, MemoryStore, OnFailure, Payload, Profile, Runner, StepError,
    Workspace,
};

use crate::support::{shop::*, *};

#[tokio::test(start_paused = true)]
async fn a_task_that_outlives_its_attempt_learns_that_the_claim_is_gone() {
    for (status, on_failure, is_lost) in [
        (StatusCode::GATEWAY_TIMEOUT, OnFailure::Release, true),
        (StatusCode::GATEWAY_TIMEOUT, OnFailure::Lapse, true),
        (StatusCode::ACCEPTED, OnFailure::Release, false),
    ] {
        let shared = IdempotencyLayer::builder(ModelStore::default(), Workspace::single());
        let (sender, mut checks) = mpsc::unbounded_channel();
        let handler = move |_, attempt: Attempt, _| {
            let sender = sender.clone();
            tokio::spawn(async move {
                sleep(SECOND).await;
                sender.send(attempt.is_lease_lost())
            });
            async move { status }
        };
        for (app, _) in [
            shop(builder().on_failure(on_failure).build().unwrap(), handler.clone()),
            shop(shared.on_failure(on_failure).build().unwrap(), handler),
        ] {
            assert_eq!(app.send(post("k")).await.status, status);
            assert_eq!(checks.recv().await, Some(is_lost), "{status} {on_failure:?}");
        }
    }
}

#[tokio::test]
async fn only_a_response_whose_claim_lapsed_says_so() {
    let (app, calls) =
        shop(builder().build().unwrap(), async |run, attempt: Attempt, calls: Calls| {
            if run > 1 {
                attempt.step_once("charge", || calls.make("charge")).await?;
            }
            Answer::Ok(if run < 3 { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::OK })
        });
    let mended = || request("POST /", &[("idempotency-key", "k")], "mended");
    for (request, answer, is_unfinished) in [
        (post("k"), "422 ", false),
        (post("k"), "422 ", true),
        (mended(), "409 key_reused", true),
        (post("k"), "200 ", false),
        (post("k"), "200  (replay)", false),
        (mended(), "409 key_reused", false),
    ] {
        let reply = app.send(request).await;
        assert_eq!(
            reply.is(answer).header("idempotency-unfinished"),
            is_unfinished.then_some("true")
        );
        if reply.status == StatusCode::CONFLICT {
            assert_eq!(reply.text().contains("may have taken effect"), is_unfinished);
        }
    }
    calls.are("charge");
}

#[tokio::test(start_paused = true)]
async fn key_reused_still_warns_while_a_takeover_is_running() {
    let handler = async |run, attempt, calls| {
        sleep(2 * SECOND).await;
        checkout_that_fails_once(run, attempt, calls).await
    };
    for (app, calls) in
        [shop(layer(MemoryStore::new()), handler), shop(layer(ModelStore::default()), handler)]
    {
        app.send(post("k")).await.is("502 ");
        let takeover = app.start(post("k")).await;
        let reply = app.send(request("POST /", &[("idempotency-key", "k")], "mended")).await;
        reply.is("409 key_reused").says("may have taken effect");
        assert_eq!(reply.header("idempotency-unfinished"), Some("true"));
        takeover.await.unwrap().is("200 charge#1 sms#1");
        calls.are("charge sms");
    }
}

#[tokio::test]
async fn a_grpc_stream_that_fails_at_its_end_says_so_in_its_trailers() {
    let app = App::new(builder().build().unwrap(), async |_, request: Request| {
        request.extensions().get::<Attempt>().unwrap().mark_effect();
        let (frames, body) = stream();
        let trailers = [("grpc-status".parse().unwrap(), 3.into())].into_iter().collect();
        frames.send(Ok(http_body::Frame::trailers(trailers))).unwrap();
        ([("content-type", "application/grpc")], body)
    });
    let headers = [("idempotency-key", "k"), ("content-type", "application/grpc")];
    let trailers = app.send(request("POST /", &headers, "")).await.trailers.unwrap();
    assert_eq!(trailers["idempotency-unfinished"], "true");
}

#[tokio::test]
async fn under_lapse_a_failed_step_resumes_although_its_status_is_recorded() {
    for (on_failure, is_steps_error, retry) in [
        (OnFailure::Lapse, true, "200 charge#1"),
        (OnFailure::Lapse, false, "429  (replay)"),
        (OnFailure::Release, true, "429  (replay)"),
    ] {
        let layer = builder().record_if(|status| !status.is_server_error()).on_failure(on_failure);
        let (app, calls) =
            shop(layer.build().unwrap(), move |run, attempt: Attempt, calls: Calls| async move {
                let charge = attempt.step("charge", |_| calls.make("charge")).await?;
                let limited = || if run == 1 { Err(StatusCode::TOO_MANY_REQUESTS) } else { Ok(()) };
                match is_steps_error {
                    true => attempt.step("receipt", async |_| limited()).await?,
                    false => limited().map_err(StepError::Failed)?,
                }
                Answer::Ok(charge)
            });
        app.send(post("k")).await.is("429 ");
        app.send(post("k")).await.is(retry);
        calls.are("charge");
    }
}

#[tokio::test]
async fn a_tracked_request_that_breaks_off_stays_unfinished_although_its_status_is_recorded() {
    for on_failure in ON_FAILURE {
        let layer = builder().record_if(|_| true).on_failure(on_failure).track_unfinished(DAY);
        let (app, _) = shop(layer.build().unwrap(), checkout_that_fails_once);
        app.send(post("k")).await.is("502 ");
        app.send(post("k")).await.is("200 charge#1 sms#1");
    }
}

/// Charges in a task, and stops waiting for it in the first run.
async fn impatient(run: usize, attempt: Attempt, calls: Calls) -> Option<String> {
    attempt.mark_effect();
    let task = tokio::spawn(async move {
        let slow_charge = async |_| {
            let charge = calls.make("charge").await;
            sleep(2 * SECOND).await;
            charge
        };
        attempt.step("charge", slow_charge).await.ok()
    });
    timeout(if run == 1 { SECOND } else { DAY }, task).await.ok()?.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_tracked_request_that_gives_up_on_a_step_in_its_task_stays_unfinished() {
    for status in [StatusCode::GATEWAY_TIMEOUT, StatusCode::REQUEST_TIMEOUT] {
        for builder in [
            builder().profile(Profile::stripe()),
            builder().on_failure(OnFailure::Reject),
            builder().record_if(|_| true),
        ] {
            let handler = move |run, attempt, calls| async move {
                impatient(run, attempt, calls).await.ok_or(status)
            };
            let (app, _) = shop(builder.track_unfinished(DAY).build().unwrap(), handler);
            assert_eq!(app.send(post("k")).await.status, status);
            app.send(post("k")).await.is("200 charge#2");
            assert_eq!(app.runs(), 2);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_tracked_job_that_gives_up_on_a_step_in_its_task_stays_unfinished() {
    let runner = Runner::builder(MemoryStore::new()).on_failure(OnFailure::Reject);
    let (runner, calls) = (runner.track_unfinished(DAY).build().unwrap(), Calls::default());
    let deliver = |run| {
        let calls = calls.clone();
        runner.run("acme", "k", "", async move |it| impatient(run, it, calls).await.ok_or("slow"))
    };
    assert!(deliver(1).await.unwrap_err().should_redeliver());
    assert_eq!(deliver(2).await.unwrap(), "charge#2");
}

/// Under each setting that saves failures, a tracked request breaks off, and its retry fails with
/// `status` before the first step. Expects that a third attempt answers `last`.
async fn retry_fails_early(is_charge_saved: bool, status: StatusCode, last: &str) {
    let handler = move |run, attempt: Attempt, calls: Calls| async move {
        if run == 2 {
            return Err(StepError::Failed(status));
        }
        let charge = |_| calls.fail_if(run == 1 && !is_charge_saved, "charge");
        let charge = attempt.step("charge", charge).await?;
        if run == 1 { Err(StepError::Failed(BROKEN)) } else { Ok(charge) }
    };
    for builder in [
        builder().profile(Profile::stripe()),
        builder().on_failure(OnFailure::Reject),
        builder().record_if(|_| true),
    ] {
        let (app, _) = shop(builder.track_unfinished(DAY).build().unwrap(), handler);
        app.send(post("k")).await.is("502 ");
        assert_eq!(app.send(post("k")).await.status, status);
        app.send(post("k")).await.is(last);
        assert_eq!(app.runs(), 3);
    }
}

#[tokio::test]
async fn a_retry_that_breaks_does_not_bury_a_tracked_charge_that_is_in_doubt() {
    retry_fails_early(false, StatusCode::INTERNAL_SERVER_ERROR, "200 charge#2").await;
}

#[tokio::test]
async fn a_retry_that_is_refused_before_its_saved_steps_does_not_bury_them() {
    retry_fails_early(true, StatusCode::FORBIDDEN, "200 charge#1").await;
}

#[tokio::test]
async fn where_bodies_are_not_compared_a_first_step_keeps_the_input() {
    for builder in [builder().profile(Profile::webhook()), builder().payload(Payload::unread())] {
        let calls = Calls::default();
        let made = calls.clone();
        let app = App::new(builder.build().unwrap(), move |run, request: Request| {
            let (attempt, calls) =
                (request.extensions().get::<Attempt>().unwrap().clone(), made.clone());
            async move {
                let read = async |_| {
                    Ok(Reply::read(http::Response::new(request.into_body()))
                        .await
                        .text()
                        .to_owned())
                };
                let amount = attempt.step("input", read).await?;
                let (charge, credit) = (format!("charge-{amount}"), format!("credit-{amount}"));
                attempt.step("charge", |_| calls.make(&charge)).await?;
                attempt.step("credit", |_| calls.fail_if(run == 1, &credit)).await
            }
        });
        app.send(request("POST /", &[("idempotency-key", "k")], "5")).await.is("502 ");
        app.send(request("POST /", &[("idempotency-key", "k")], "500")).await.is("200 credit-5#2");
        calls.are("charge-5 credit-5 credit-5");
    }
}

#[tokio::test(start_paused = true)]
async fn a_provider_key_repeats_after_expiry_and_in_another_store() {
    let handler =
        async |_, attempt: Attempt, _| attempt.step("a", async |key| Ok::<_, ()>(key)).await;
    let [(first, _), (other, _)] = [(); 2].map(|()| shop(layer(MemoryStore::new()), handler));
    let key = first.send(post("k")).await.summary();
    sleep(2 * DAY).await;
    for app in [first, other] {
        app.send(post("k")).await.is(&key);
    }
}
