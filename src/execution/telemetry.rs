//! Events and metrics. They name a record by its id, never by its key or workspace.

use super::Outcome;
use crate::{
    profile::Rejection,
    store::{RecordId, StoreError},
};

macro_rules! count {
    ($($arguments:tt)+) => {
        #[cfg(feature = "metrics")]
        metrics::counter!($($arguments)+).increment(1);
    };
}

pub(super) fn outcome(id: &RecordId, outcome: Outcome) {
    let outcome = match outcome {
        Outcome::Executed => "executed",
        Outcome::Replayed => "replayed",
        Outcome::Unprotected => {
            tracing::warn!(%id, "running without a claim, because the store failed");
            "unprotected"
        }
    };
    tracing::debug!(%id, outcome, "serving a keyed request");
    count!("idempotency_requests_total", "outcome" => outcome);
}

pub(super) fn rejection(id: Option<&RecordId>, rejection: &Rejection) {
    let code = rejection.kind().code();
    tracing::debug!(id = id.map(tracing::field::display), code, "rejecting a request");
    count!("idempotency_rejections_total", "code" => code);
}

pub(super) fn takeover(id: &RecordId, attempt: u32) {
    tracing::warn!(%id, attempt, "taking over a lapsed claim; the earlier attempt may have taken effect");
    count!("idempotency_takeovers_total");
}

pub(super) fn lease_lost(id: &RecordId) {
    tracing::error!(%id, "the claim was lost under a running handler; its response will not be recorded");
    count!("idempotency_leases_lost_total");
}

pub(super) fn not_stored(id: &RecordId, cause: &'static str) {
    tracing::warn!(%id, cause, "the response cannot be stored; the key is used up without it");
    count!("idempotency_responses_not_stored_total", "cause" => cause);
}

pub(super) fn store_error(id: &RecordId, call: &'static str, error: &StoreError) {
    tracing::warn!(%id, call, %error, "a store call failed");
    count!("idempotency_store_errors_total", "call" => call);
}

/// Times a store call. Without the `metrics` feature it does not read the clock.
pub(super) struct Stopwatch {
    #[cfg(feature = "metrics")]
    started: tokio::time::Instant,
}

impl Stopwatch {
    pub(super) fn start() -> Self {
        Self {
            #[cfg(feature = "metrics")]
            started: tokio::time::Instant::now(),
        }
    }

    #[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
    pub(super) fn stop(self, call: &'static str) {
        #[cfg(feature = "metrics")]
        metrics::histogram!("idempotency_store_call_seconds", "call" => call)
            .record(self.started.elapsed());
    }
}
