//! Events and metrics. They name a record by its id, never by its key or workspace.

use crate::store::{RecordId, StoreError};

/// How a keyed request was served. It is in the response's extensions, beside the [`RecordId`]. Look for a
/// [`Rejection`](crate::Rejection) there first: a refused request has no outcome, unless it was
/// refused further in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// The handler ran under a claim.
    Executed,
    /// The response came from the store.
    Replayed,
    /// The handler ran without a claim, under
    /// [`OnStoreError::RunUnprotected`](crate::OnStoreError::RunUnprotected).
    Unprotected,
}

/// Why this process lets a claim lapse. One that crashes cannot say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Lapse {
    /// The handler failed, and may have taken effect.
    Failure,
    /// The handler panicked after its caller had left.
    DetachedPanic,
    /// The handler was dropped, at its deadline or with its runtime.
    CutOff,
}

/// Why a key is used up without its response.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Loss {
    TooLarge,
    NoMemory,
    Broke,
    Deadline,
    NotJson,
    StoreFull,
    StoreFailed,
}

/// Each version of `metrics` has a recorder of its own. Labels that are literals cost no allocation.
macro_rules! report {
    ($kind:ident!($($series:tt)+).$method:ident($value:expr)) => {{
        #[cfg(feature = "metrics")]
        metrics::$kind!($($series)+).$method($value);
        #[cfg(feature = "metrics")]
        metrics_024::$kind!($($series)+).$method($value);
    }};
}

macro_rules! count {
    ($($series:tt)+) => {
        report!(counter!($($series)+).increment(1))
    };
}

/// Tells the crash test that is running on this thread, if there is one.
macro_rules! observe {
    ($($seen:tt)+) => {
        #[cfg(feature = "testing")]
        super::observer::tell(super::observer::Seen::$($seen)+)
    };
}

pub(crate) fn outcome(id: &RecordId, outcome: Outcome) {
    macro_rules! served {
        ($outcome:literal) => {{
            tracing::debug!(%id, outcome = $outcome, "serving a keyed request");
            count!("idempotency_requests_total", "outcome" => $outcome);
        }};
    }
    match outcome {
        Outcome::Executed => served!("executed"),
        Outcome::Replayed => served!("replayed"),
        Outcome::Unprotected => {
            tracing::warn!(%id, "running without a claim, because the store failed");
            served!("unprotected");
        }
    }
}

pub(crate) fn rejection(id: Option<&RecordId>, code: &'static str, needs_a_person: bool) {
    let id = id.map(tracing::field::display);
    if needs_a_person {
        tracing::warn!(id, code, "rejecting a request until its record is resolved");
    } else {
        tracing::debug!(id, code, "rejecting a request");
    }
    count!("idempotency_rejections_total", "code" => code);
    observe!(Rejection(code));
}

pub(crate) fn takeover(id: &RecordId, attempt: u32) {
    tracing::warn!(%id, attempt, "taking over a lapsed claim; the earlier attempt may have taken effect");
    count!("idempotency_takeovers_total");
}

pub(crate) fn lease_lost(id: &RecordId) {
    tracing::error!(%id, "the claim was lost under a running handler; its response will not be recorded");
    count!("idempotency_leases_lost_total");
}

pub(crate) fn lapse(id: &RecordId, lapse: Lapse) {
    let cause = match lapse {
        Lapse::Failure => "failure",
        Lapse::DetachedPanic => "detached_panic",
        Lapse::CutOff => "cut_off",
    };
    if lapse == Lapse::Failure {
        tracing::info!(%id, cause, "the handler failed and may have taken effect; its key stays bound");
    } else {
        tracing::warn!(%id, cause, "the handler did not finish; its claim lapses");
    }
    count!("idempotency_lapses_total", "cause" => cause);
}

pub(crate) fn step_entered(id: &RecordId, step: &str, is_once: bool) {
    tracing::trace!(%id, step, is_once, "entering a step");
    observe!(StepEntered { name: step, is_once });
}

pub(crate) fn step(id: &RecordId, step: &str, outcome: &'static str) {
    observe!(StepEnded { name: step, outcome });
    tracing::debug!(%id, step, outcome, "a step has ended");
    count!("idempotency_steps_total", "step" => step.to_owned(), "outcome" => outcome, "code" => "");
}

pub(crate) fn step_refused(id: &RecordId, step: &str, code: &'static str, detail: &str) {
    tracing::warn!(%id, step, code, detail, "a step has no value");
    observe!(StepEnded { name: step, outcome: "rejected" });
    observe!(Rejection(code));
    count!("idempotency_steps_total", "step" => step.to_owned(), "outcome" => "rejected", "code" => code);
}

pub(crate) fn gave_up(id: &RecordId) {
    tracing::error!(%id, "gave up on a write; the claim is left to lapse");
}

pub(crate) fn not_stored(id: &RecordId, loss: Loss) {
    let cause = match loss {
        Loss::TooLarge => "too_large",
        Loss::NoMemory => "no_memory",
        Loss::Broke => "broke",
        Loss::Deadline => "deadline",
        Loss::NotJson => "not_json",
        Loss::StoreFull => "store_full",
        Loss::StoreFailed => "store_failed",
    };
    tracing::warn!(%id, cause, "the response cannot be stored; the key is used up without it");
    count!("idempotency_responses_not_stored_total", "cause" => cause);
}

pub(crate) fn store_error(id: &RecordId, call: &'static str, error: &StoreError) {
    tracing::warn!(%id, call, %error, "a store call failed");
    count!("idempotency_store_errors_total", "call" => call);
}

/// A reconciler has dealt with a record.
pub(crate) fn reconciled(id: &RecordId, outcome: &'static str) {
    match outcome {
        "finished" | "freed" => tracing::info!(%id, outcome, "the reconciler has settled a record"),
        "panicked" => tracing::error!(%id, outcome, "the reconciler's closure panicked"),
        _ => tracing::warn!(%id, outcome, "the reconciler has not finished a record"),
    }
    count!("idempotency_reconciler_tries_total", "outcome" => outcome);
}

#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
pub(crate) fn gauge(name: &'static str, value: u64) {
    report!(gauge!(name).set(value as f64));
}

/// Times a store call. Without the `metrics` feature it does not read the clock.
pub(crate) struct Stopwatch {
    #[cfg(feature = "metrics")]
    started: tokio::time::Instant,
}

impl Stopwatch {
    pub(crate) fn start() -> Self {
        Self {
            #[cfg(feature = "metrics")]
            started: tokio::time::Instant::now(),
        }
    }

    /// Reports the call's time and its error, and passes its result on.
    pub(crate) fn stop<T>(
        self,
        call: &'static str,
        id: &RecordId,
        result: Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        #[cfg(feature = "metrics")]
        {
            let seconds = self.started.elapsed();
            macro_rules! record {
                ($call:tt) => {
                    report!(histogram!("idempotency_store_call_seconds", "call" => $call).record(seconds))
                };
            }
            // These two are in every request.
            match call {
                "claim" => record!("claim"),
                "complete" => record!("complete"),
                other => record!(other),
            }
        }
        result.inspect_err(|error| store_error(id, call, error))
    }
}
