//! Decides whether to try again, and when.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode, header::RETRY_AFTER};
use tokio::time::{Instant, Sleep};
use tower::retry::{Policy, budget::Budget};

use super::{
    CallError, CallInfo, RetryLayer,
    call::flag,
    message::{Incoming, Outgoing},
};
use crate::header::{STRIPE_SHOULD_RETRY, X_SHOULD_RETRY};

/// How one attempt ended, for [`retry_if`](super::RetryLayerBuilder::retry_if).
#[derive(Debug)]
pub struct AttemptResult<'a> {
    call: CallInfo,
    result: Result<(StatusCode, &'a HeaderMap), &'a CallError>,
}

impl AttemptResult<'_> {
    /// The call up to and with this attempt.
    pub fn call(&self) -> &CallInfo {
        &self.call
    }

    /// The response's status, if there was a response.
    pub fn status(&self) -> Option<StatusCode> {
        self.result.ok().map(|(status, _)| status)
    }

    /// The response's headers, if there was a response.
    pub fn headers(&self) -> Option<&HeaderMap> {
        self.result.ok().map(|(_, headers)| headers)
    }

    /// Why there was no response.
    pub fn error(&self) -> Option<&CallError> {
        self.result.err()
    }

    /// The default policy. The first row that fits decides.
    ///
    /// | Result | Retried |
    /// |---|---|
    /// | no response: a timeout or a connection error | yes |
    /// | a status below 400, or a replay | no |
    /// | `X-Should-Retry` or `Stripe-Should-Retry` | as it says |
    /// | 408, 429, and 5xx but for 501 and 505 | yes |
    /// | 409 with `Retry-After`, or after an earlier attempt, which may still be running | yes |
    /// | anything else | no |
    pub fn is_retryable(&self) -> bool {
        let Ok((status, headers)) = self.result else { return true };
        if status.as_u16() < 400 || self.call.is_replay {
            return false;
        }
        flag(headers, &[X_SHOULD_RETRY, STRIPE_SHOULD_RETRY]).unwrap_or(match status.as_u16() {
            501 | 505 => false,
            408 | 429 | 500..600 => true,
            409 => headers.contains_key(RETRY_AFTER) || self.call.attempts > 1,
            _ => false,
        })
    }
}

/// A request, and the call's state as of the attempt that sends it.
pub(super) struct Numbered<R> {
    pub(super) request: R,
    pub(super) call: CallInfo,
}

#[derive(Clone)]
pub(super) struct CallPolicy {
    pub(super) layer: RetryLayer,
    pub(super) deadline: Instant,
}

impl<R: Outgoing, T: Incoming> Policy<Numbered<R>, T, CallError> for CallPolicy {
    type Future = Sleep;

    fn retry(
        &mut self,
        next: &mut Numbered<R>,
        result: &mut Result<T, CallError>,
    ) -> Option<Sleep> {
        let settings = &self.layer.settings;
        let result = result.as_ref().map(|response| (response.status(), response.headers()));
        let call = match result {
            Ok((_, headers)) => next.call.clone().answered(headers, &settings.replay_markers),
            Err(_) => next.call.clone(),
        };
        let result = AttemptResult { call, result };
        let should_retry = settings.should_retry.as_ref();
        if !should_retry.map_or_else(|| result.is_retryable(), |decide| decide(&result)) {
            return None;
        }

        let asked_for = result.headers().and_then(retry_after).unwrap_or_default();
        let pause = settings.backoff.after(next.call.attempts).max(asked_for);
        let left = self.deadline.saturating_duration_since(Instant::now());
        if pause >= left || !self.layer.budget.withdraw() {
            return None;
        }
        next.call.attempts += 1;
        tracing::debug!(attempt = next.call.attempts, ?pause, "retrying a call");
        Some(tokio::time::sleep(pause))
    }

    /// `None` makes this attempt the last.
    fn clone_request(&mut self, this: &Numbered<R>) -> Option<Numbered<R>> {
        if this.call.attempts >= self.layer.settings.max_attempts || !is_repeatable(this) {
            return None;
        }
        Some(Numbered { request: this.request.try_clone()?, call: this.call.clone() })
    }
}

fn is_repeatable(this: &Numbered<impl Outgoing>) -> bool {
    let has_key = this.call.key.as_ref().is_some_and(|key| !key.as_bytes().trim_ascii().is_empty());
    has_key || this.request.method().is_idempotent()
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    match text.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok(),
    }
}
