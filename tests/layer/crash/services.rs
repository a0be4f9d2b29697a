//! The kinds of service that a crash test takes, and what it says of those that it cannot test.

use std::{
    future::pending,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{Router, extract::State, http::StatusCode, response::Result};
use tokio::time::sleep;
use tower::{limit::GlobalConcurrencyLimitLayer, service_fn};
use tower_http::{
    catch_panic::CatchPanicLayer, compression::CompressionLayer, timeout::TimeoutLayer,
};
use tower_idempotency::{
    Attempt, IdempotencyLayer, MemoryStore, OnFailure, OnLapse, Profile, Runner, Workspace,
    testing::{CrashTest, World},
};

use super::{Builder, assert_fails, request, serve};
use crate::support::{self, MONTH};

async fn checkout(State(world): State<World>, attempt: Attempt) -> Result<&'static str> {
    let charge = async |key| {
        sleep(Duration::from_secs(2)).await;
        world.keyed_effect("charge", key).await
    };
    attempt.step("charge", charge).await?;
    attempt.step_once("sms", || world.effect("sms")).await?;
    Ok("ordered")
}

async fn send_sms(State(world): State<World>) -> Result<()> {
    Ok(world.effect("sms").await?)
}

#[tokio::test]
async fn the_message_is_a_history_and_a_cure_and_is_the_same_each_time() {
    let expected = format!(
        "`sms` happened twice, at {}:LINE.

   1. the caller sends the request
   2. instance 1 claims the key, and runs the handler
   3. `sms` happens
   4. instance 1 dies, and a new one starts
   5. the caller retries
   6. instance 2 takes the key over, and runs the handler again
   7. `sms` happens again

Cure: put `sms` in `step_once`: take `attempt: Attempt` in the handler, and call \
`attempt.step_once(\"sms\", || ...).await?` before you answer. Its error is a `StepError<YourError>`, \
which a handler can return. If its provider takes idempotency keys, use `step`, and pass on the key that it gives you.",
        file!()
    );
    let line =
        include_str!("services.rs").lines().position(|line| line.contains("Ok(world.effect"));
    let expected = expected.replace("LINE", &format!("{}:14", line.unwrap() + 1));
    for _ in 0..3 {
        let result = CrashTest::new(|world| serve(world, |it| it, send_sms)).run(request).await;
        let failure = result.unwrap_err();
        assert_eq!(failure.to_string(), expected);
        assert!(format!("{failure:?}").contains(&expected));
    }
}

#[tokio::test(start_paused = true)]
async fn other_layers_go_around_ours() {
    let app = |world: World| {
        let layer = IdempotencyLayer::new(world.store(), Workspace::single());
        let timeout =
            TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, Duration::from_secs(1));
        (Router::new().fallback(checkout).layer(layer.clone()))
            .layer(GlobalConcurrencyLimitLayer::new(10))
            .layer(layer.shield())
            .layer((CatchPanicLayer::new(), CompressionLayer::new(), timeout))
            .with_state(world)
    };
    let test = CrashTest::new(app).check("charged", |world| world.count("charge") == 1);
    let report = test.run(request).await.unwrap();
    assert!((1..report.histories()).contains(&report.waiting_for_a_person()), "{report}");
    assert_eq!(report.left_out(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sound_handler_passes_under_every_setting() {
    let settings: &[fn(Builder) -> Builder] = &[
        |layer| layer.profile(Profile::stripe()),
        |layer| layer.profile(Profile::ietf()).track_unfinished(MONTH),
        |layer| layer.on_lapse(OnLapse::Reject).on_failure(OnFailure::Reject),
        |layer| layer.wait_for_in_flight(Duration::from_secs(60)),
        |layer| layer.lease(Duration::from_secs(1)).ttl(Duration::from_secs(1)),
        |layer| layer.lease(Duration::from_secs(7200)),
        #[cfg(feature = "encryption")]
        |layer| layer.encrypt(tower_idempotency::Keyring::new([1; 32])),
    ];
    for settings in settings {
        let test = CrashTest::new(|world| serve(world, settings, checkout));
        test.max_pairs(100).run(request).await.unwrap();
    }
}

#[tokio::test]
async fn the_report_says_what_a_bound_leaves_out() {
    let run =
        |max| CrashTest::new(|world| serve(world, |it| it, checkout)).max_pairs(max).run(request);
    let (none, some) = (run(0).await.unwrap(), run(10).await.unwrap());
    assert_eq!((some.histories(), some.left_out()), (none.histories() + 10, none.left_out() - 10));
    assert!(
        some.to_string().contains(&format!("{} pairs of faults were left out", some.left_out()))
    );
}

#[tokio::test]
async fn a_job_is_tested_as_a_request_is() {
    let worker = |world: World, is_sound: bool| {
        let runner = Runner::new(world.store()).job("remind");
        service_fn(move |id: &'static str| {
            let (runner, world) = (runner.clone(), world.clone());
            let job = async move |attempt: Attempt| match is_sound {
                true => attempt.step_once("sms", || world.effect("sms")).await,
                false => attempt.step("sms", |_| world.effect("sms")).await,
            };
            async move {
                runner.run("acme", id, "", job).await.map(|()| http::Response::new(String::new()))
            }
        })
    };
    let run = |is_sound| CrashTest::new(move |world| worker(world, is_sound)).run(|| "message-1");
    assert_fails(run(false).await, &["put `sms` in `step_once`"]);
    assert!(run(true).await.unwrap().waiting_for_a_person() > 0);
}

#[tokio::test]
async fn a_grpc_status_is_read_in_place_of_the_200() {
    let call = async |State(world): State<World>, attempt: Attempt| {
        let charged = attempt.step("charge", |key| world.keyed_effect("charge", key)).await;
        [
            ("content-type", "application/grpc"),
            ("grpc-status", if charged.is_ok() { "0" } else { "14" }),
        ]
    };
    let headers = [("idempotency-key", "k"), ("content-type", "application/grpc")];
    let test = CrashTest::new(|world| serve(world, |it| it, call));
    let test = test.check("retried until charged", |world| world.count("charge") == 1);
    test.run(|| support::request("POST /shop.Shop/Pay", &headers, "")).await.unwrap();
}

#[tokio::test]
async fn fakes_outlive_a_crash_and_start_afresh_and_a_crash_runs_no_destructor() {
    #[derive(Default)]
    struct Log(Mutex<Vec<String>>);
    struct Running(World);
    impl Drop for Running {
        fn drop(&mut self) {
            self.0.fake::<Log>().0.lock().unwrap().push(format!("{} ends", self.0.instance()));
        }
    }

    let handler = async |State(world): State<World>, attempt: Attempt| {
        world.fake::<Log>().0.lock().unwrap().push(format!("{} starts", world.instance()));
        let _running = Running(world.clone());
        attempt.step("charge", |key| world.keyed_effect("charge", key)).await
    };
    let logs = Mutex::new(Vec::new());
    let note = |world: &World| {
        logs.lock().unwrap().push(world.fake::<Log>().0.lock().unwrap().join(", "));
        true
    };
    let test = CrashTest::new(|world| serve(world, |it| it, handler)).max_pairs(0);
    test.check("noted", note).run(request).await.unwrap();
    let logs = logs.into_inner().unwrap();
    assert_eq!(logs[..2], ["1 starts, 1 ends"; 2]);
    for killed_or_frozen in ["1 starts, 2 starts, 2 ends", "1 starts, 2 starts, 2 ends, 1 ends"] {
        assert!(logs.iter().any(|log| log == killed_or_frozen), "{logs:#?}");
    }
}

#[tokio::test]
async fn a_handler_that_does_not_end_fails() {
    for kind in ["waits", "sleeps", "calls", "yields", "blocks"] {
        let handler = async move |State(world): State<World>, attempt: Attempt| {
            let charge = || world.keyed_effect("charge", attempt.derive_key("charge"));
            while attempt.is_takeover() {
                match kind {
                    "waits" => pending().await,
                    "sleeps" => sleep(Duration::from_secs(1)).await,
                    "calls" => drop(charge().await),
                    "yields" => tokio::task::yield_now().await,
                    _ => std::thread::park(),
                }
            }
            charge().await
        };
        let result = CrashTest::new(|world| serve(world, |it| it, handler)).run(request).await;
        assert_fails(result, &["The handler does not end", "takes the key over"]);
    }
}

#[tokio::test]
async fn a_handler_that_varies_from_run_to_run_fails() {
    for from_run in [1, 5] {
        let runs = std::sync::Arc::new(AtomicUsize::new(0));
        let handler = async move |State(world): State<World>, attempt: Attempt| {
            let name = if runs.fetch_add(1, SeqCst) < from_run { "a" } else { "b" };
            attempt.step(name, |key| world.keyed_effect(name, key)).await
        };
        let test = CrashTest::new(|world| serve(world, |it| it, handler.clone()));
        assert_fails(test.run(request).await, &["did something else"]);
    }
}

#[tokio::test]
async fn a_request_that_is_not_covered_or_has_no_effect_fails() {
    let app = |world| serve(world, |it| it, send_sms);
    for (line, headers) in [("POST /", &[][..]), ("GET /", &[("idempotency-key", "k")])] {
        let result = CrashTest::new(app).run(|| support::request(line, headers, "")).await;
        assert_fails(result, &["does not cover this request"]);
    }
    let elsewhere = |world| {
        let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::single());
        Router::new().fallback(send_sms).layer(layer).with_state(world)
    };
    assert_fails(CrashTest::new(elsewhere).run(request).await, &["world.store()"]);

    let idle = |world| serve(world, |it| it, async || "nothing to do");
    assert_fails(CrashTest::new(idle).run(request).await, &["had no effect"]);

    let other_body =
        || support::request("POST /", &[("idempotency-key", "k")], fastrand::u64(..).to_string());
    assert_fails(CrashTest::new(app).run(other_body).await, &["`key_reused`", "same key and body"]);
}

#[tokio::test]
async fn a_swallowed_rejection_counts_as_waiting_and_a_handlers_own_409_is_final() {
    let flat = async |State(world): State<World>, attempt: Attempt| {
        attempt.step_once("sms", || world.effect("sms")).await.map_err(|_| StatusCode::BAD_GATEWAY)
    };
    let report = CrashTest::new(|world| serve(world, |it| it, flat)).run(request).await.unwrap();
    assert!(report.waiting_for_a_person() > 0, "{report}");

    let taken = async |State(world): State<World>, attempt: Attempt| {
        let asked = attempt.step("ask", |key| world.keyed_effect("ask", key)).await;
        asked.map(|()| StatusCode::CONFLICT)
    };
    CrashTest::new(|world| serve(world, |it| it, taken)).run(request).await.unwrap();
}

#[tokio::test]
async fn the_status_is_that_of_the_callers_final_answer() {
    let handler = async |State(world): State<World>, attempt: Attempt| {
        let key = attempt.derive_key("email");
        tokio::spawn(async move {
            sleep(Duration::from_secs(5)).await;
            world.keyed_effect("email", key).await
        });
        StatusCode::ACCEPTED
    };
    let test = CrashTest::new(|world| serve(world, |it| it, handler));
    test.check("accepted", |world| world.status() == Some(StatusCode::ACCEPTED))
        .run(request)
        .await
        .unwrap();
}
