//! Steps in a runner's job.

use std::{error::Error, io};

use tower_idempotency::{Attempt, MemoryStore, RejectionKind, RunError, Runner};

use crate::support::shop::*;

type BoxError = Box<dyn Error + Send + Sync>;

/// The rejection after which the consumer is told to stop.
fn final_rejection<T, E>(result: Result<T, RunError<E>>) -> Option<RejectionKind> {
    match result.err().filter(|error| !error.should_redeliver())? {
        RunError::Rejected(rejection) => Some(rejection.kind()),
        _ => None,
    }
}

#[tokio::test]
async fn a_redelivery_resumes() {
    let (runner, calls) = (Runner::new(MemoryStore::new()), Calls::default());
    let deliver = |run| {
        let calls = calls.clone();
        runner.run("jobs", "k", "", move |attempt| checkout_that_fails_once(run, attempt, calls))
    };
    assert!(deliver(1).await.unwrap_err().should_redeliver());
    assert_eq!(deliver(2).await.unwrap(), "charge#1 sms#1");
    calls.are("charge sms");
}

#[tokio::test]
async fn an_unknown_step_ends_redelivery_and_can_still_be_resolved() {
    for on_failure in ON_FAILURE {
        let runner = Runner::builder(MemoryStore::new()).on_failure(on_failure).build().unwrap();
        let calls = Calls::default();
        let deliver = || {
            let calls = calls.clone();
            runner.run("jobs", "k", "", async move |attempt: Attempt| {
                attempt.step_once("sms", || calls.fail_if(true, "sms")).await.map_err(|_| "lost")
            })
        };
        assert!(matches!(deliver().await, Err(RunError::Failed("lost"))));
        assert_eq!(final_rejection(deliver().await), Some(RejectionKind::OutcomeUnknown));
        let supply = async |attempt: Attempt| attempt.supply_step("sms", "found".to_owned()).await;
        assert_eq!(runner.run("jobs", "k", "", supply).await.unwrap(), "found");
        calls.are("sms");
    }
}

#[tokio::test]
async fn a_value_that_was_not_kept_ends_redelivery() {
    let (runner, calls) = (Runner::new(MemoryStore::new()), Calls::default());
    for _ in 0..2 {
        let calls = calls.clone();
        let job = async move |attempt: Attempt| {
            attempt.step("rate", async |_| calls.make("rate").await.map(|_| f64::NAN)).await
        };
        let result = runner.run("jobs", "k", "", job).await;
        assert_eq!(final_rejection(result), Some(RejectionKind::ResponseNotStored));
    }
    calls.are("rate");
}

#[tokio::test]
async fn the_question_mark_boxes_a_steps_error_even_if_that_is_a_box() {
    let job = async |attempt: Attempt| -> Result<u32, BoxError> {
        let text = attempt.step("read", async |_| io::Result::Ok("x".to_owned())).await?;
        Ok(attempt.step_once("parse", async || Ok::<u32, BoxError>(text.parse()?)).await?)
    };
    let result = Runner::new(MemoryStore::new()).run("jobs", "k", "", job).await;
    assert_eq!(result.unwrap_err().to_string(), "invalid digit found in string");
}
