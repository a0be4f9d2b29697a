//! Steps in the handlers and jobs that applications really have.

use std::{collections::HashSet, convert::Infallible};

use axum::{Router, routing};
use futures_util::future::{join, join_all};
use http::StatusCode;
use tower_idempotency::{
    Attempt, MemoryStore, Profile, Recording, RejectionKind, RunError, Runner, StepError,
};

use crate::support::{shop::*, *};

#[tokio::test]
async fn one_handler_serves_callers_with_a_key_and_without() {
    let pay = async |attempt: Option<Attempt>| {
        let attempt = attempt.unwrap_or_else(Attempt::keyless);
        assert!(!attempt.is_takeover() && !attempt.is_lease_lost());
        attempt.step_once("sms", async || Ok(())).await?;
        attempt.step("charge", async |key| Ok::<_, StatusCode>(key)).await
    };
    let layer = builder().build().unwrap();
    let router = Router::new().route("/", routing::post(pay)).layer(layer.clone());
    let app = App::counting(layer.clone()).map(|_| router);
    let keyless = || request("POST /", &[], "");
    let replies =
        join_all([keyless(), keyless(), post("k")].map(|request| app.send(request))).await;
    assert!(replies.iter().all(|reply| reply.status == 200 && reply.body.len() == 36));
    assert_eq!(replies.iter().map(Reply::text).collect::<HashSet<_>>().len(), 3);
    assert_eq!(layer.store().len(), 1);
}

#[tokio::test]
async fn a_keyless_attempts_rejection_has_the_layers_form_and_names_no_record() {
    let app = App::new(builder().profile(Profile::stripe()).build().unwrap(), async |_, _| {
        Attempt::keyless().step("", async |_| Ok::<_, StatusCode>(())).await
    });
    let reply = app.send(request("POST /", &[], "")).await;
    assert_eq!(reply.json()["error"]["type"], "idempotency_error");
    assert_eq!(reply.header("idempotency-record-id"), None);
}

#[tokio::test]
async fn only_an_error_that_had_no_effect_lets_a_step_once_run_again() {
    let (app, calls) =
        shop(builder().build().unwrap(), async |run, attempt: Attempt, calls: Calls| {
            let error = if run == 1 { StatusCode::SERVICE_UNAVAILABLE } else { BROKEN };
            let send = async || calls.make("sms").await.and(Err::<(), _>(error));
            attempt
                .step_once_unless("sms", send, |error| *error == StatusCode::SERVICE_UNAVAILABLE)
                .await
        });
    for answer in ["503 ", "502 ", "412 outcome_unknown"] {
        app.send(post("k")).await.is(answer);
    }
    calls.are("sms sms");
}

#[tokio::test]
async fn a_declined_card_is_recorded_in_one_line() {
    let (app, calls) =
        shop(builder().build().unwrap(), async |_, attempt: Attempt, calls: Calls| {
            attempt.step("charge", |_| calls.make("charge")).await?;
            Answer::Ok((StatusCode::PAYMENT_REQUIRED, Recording::Keep, "declined"))
        });
    app.send(post("k")).await.is("402 declined");
    app.send(post("k")).await.is("402 declined (replay)");
    calls.are("charge");
}

#[tokio::test]
async fn an_applications_own_error_still_says_whether_to_retry_and_names_the_record() {
    for (profile, header) in
        [(Profile::default(), "x-should-retry"), (Profile::stripe(), "stripe-should-retry")]
    {
        let (app, _) = shop(
            builder().profile(profile).build().unwrap(),
            async |_, attempt: Attempt, calls: Calls| {
                let sms = attempt.step_once("sms", || calls.fail_if(true, "sms")).await;
                sms.map_err(|_| (StatusCode::INTERNAL_SERVER_ERROR, "our own words"))
            },
        );
        let id = tower_idempotency::store::RecordId::new("", "k").to_string();
        for should_retry in [None, Some("false")] {
            let reply = app.send(post("k")).await;
            assert_eq!(reply.is("500 our own words").header(header), should_retry);
            assert_eq!(reply.header("idempotency-record-id"), Some(&*id));
        }
    }
}

#[tokio::test]
async fn steps_in_parallel_are_refused_also_where_nothing_waits() {
    let (app, calls) =
        shop(builder().build().unwrap(), async |_, attempt: Attempt, calls: Calls| {
            let take = |name| attempt.step(name, |_| calls.make(name));
            join(take("a"), take("b")).await.1
        });
    for _ in 0..2 {
        app.send(post("k")).await.is("500 step_invalid").says("one at a time");
    }
    calls.are("a");
}

#[tokio::test]
async fn a_list_that_is_taken_in_a_step_is_worked_to_its_end() {
    let (app, calls) =
        shop(builder().build().unwrap(), async |run, attempt: Attempt, calls: Calls| {
            let untexted =
                ["a", "b", "c", "d", "e"].into_iter().map(String::from).skip(calls.all().len());
            let list: Vec<String> = attempt.step("list", async |_| Ok(untexted.collect())).await?;
            for (index, name) in list.iter().enumerate() {
                let send = async |_| {
                    if (run, index) == (1, 2) { Err(BROKEN) } else { calls.make(name).await }
                };
                attempt.step(&format!("text-{index}"), send).await?;
            }
            Ok::<_, StepError<StatusCode>>(())
        });
    app.send(post("k")).await.is("502 ");
    app.send(post("k")).await.is("200 ");
    calls.are("a b c d e");
}

#[tokio::test]
async fn jobs_with_names_have_keys_of_their_own_and_one_drain() {
    let (runner, calls) = (Runner::new(MemoryStore::new()), Calls::default());
    let run = async |runner: Runner<_>, name: &'static str| {
        let calls = calls.clone();
        runner
            .run("acme", "order-1", "order-1", async move |_| calls.make(name).await.map(drop))
            .await
    };
    for name in ["receipt", "invoice", "receipt"] {
        run(runner.job(name), name).await.unwrap();
    }
    run(runner.clone(), "unnamed").await.unwrap();
    runner.drain().await;
    assert!(run(runner.job("late"), "late").await.unwrap_err().should_redeliver());
    calls.are("receipt invoice unnamed");
}

#[tokio::test]
async fn a_result_whose_type_has_changed_says_so_and_is_not_redelivered() {
    let runner = Runner::new(MemoryStore::new());
    runner.run("jobs", "k", "", async |_| Ok::<_, Infallible>("sent".to_owned())).await.unwrap();
    let error =
        runner.run("jobs", "k", "", async |_| Ok::<_, Infallible>(1_u32)).await.unwrap_err();
    assert!(!error.should_redeliver() && error.to_string().contains("not a `u32`"), "{error}");
    assert!(
        matches!(error, RunError::Rejected(it) if it.kind() == RejectionKind::ResponseNotStored)
    );
}
