//! Decides whether to try again, and when.

use std::{sync::Arc, time::Duration};

use http::{HeaderMap, HeaderName, Method, StatusCode, header::RETRY_AFTER};
use tokio::time::Instant;
use tower::retry::budget::{Budget, TpsBudget};

use super::{CallError, CallInfo, KeyLayer, head::ResponseHead};

/// The least pause before asking again after a running request, when no budget paces the asking.
const SHORTEST_WAIT: Duration = Duration::from_millis(100);

/// The limits of one call, and how much of them it has used.
pub(super) struct CallPolicy {
    pub(super) settings: Arc<Settings>,
    budget: Arc<TpsBudget>,
    pub(super) deadline: Instant,
    counted_attempts: u32,
    /// How many attempts there were up to the latest pushback, after which the backoff starts again.
    pushed_back: u32,
}

impl CallPolicy {
    pub(super) fn start(settings: Arc<Settings>, budget: Arc<TpsBudget>) -> Self {
        budget.deposit();
        let deadline = Instant::now() + settings.overall_timeout;
        Self { settings, budget, deadline, counted_attempts: 0, pushed_back: 0 }
    }

    /// The pause before the next attempt, or `None` if this one was the last.
    pub(super) fn pause_after(&mut self, attempt: &AttemptResult<'_>) -> Option<Duration> {
        let (settings, budget) = (&self.settings, &self.budget);
        let answer = attempt.result.ok();
        let is_wait = has_key(attempt.call) && answer.is_some_and(ResponseHead::is_in_flight);
        if !is_wait || settings.waits_use_attempts {
            self.counted_attempts += 1;
        }
        if self.counted_attempts >= settings.max_attempts
            || attempt.error().is_some_and(CallError::is_permanent)
        {
            return None;
        }
        let should_retry = settings.should_retry.as_ref();
        if !should_retry.map_or_else(|| attempt.is_retryable(), |decide| decide(attempt)) {
            return None;
        }

        let is_free = is_wait && !settings.waits_use_budget;
        let pause = match answer.and_then(ResponseHead::pushback) {
            Some(pushback) => {
                self.pushed_back = attempt.call.attempts;
                pushback?
            }
            None => {
                let asked_for = answer.and_then(ResponseHead::retry_after).unwrap_or_default();
                settings.backoff.after(attempt.call.attempts - self.pushed_back).max(asked_for)
            }
        };
        let pause = if is_free { pause.max(SHORTEST_WAIT) } else { pause };
        let left = self.deadline.saturating_duration_since(Instant::now());
        (pause < left && (is_free || budget.withdraw())).then_some(pause)
    }
}

pub(super) fn is_repeatable(method: &Method, call: &CallInfo) -> bool {
    has_key(call) || method.is_idempotent()
}

fn has_key(call: &CallInfo) -> bool {
    call.key.as_ref().is_some_and(|key| !key.as_bytes().trim_ascii().is_empty())
}

type RetryFn = dyn Fn(&AttemptResult<'_>) -> bool + Send + Sync;
type AttemptFn = dyn Fn(&CallInfo) + Send + Sync;

pub(super) struct Settings {
    pub(super) max_attempts: u32,
    /// Waits for `in_flight` count only against the limits that the user set.
    pub(super) waits_use_attempts: bool,
    pub(super) waits_use_budget: bool,
    pub(super) backoff: Backoff,
    pub(super) attempt_timeout: Duration,
    pub(super) overall_timeout: Duration,
    pub(super) max_request_bytes: usize,
    pub(super) keys: KeyLayer,
    pub(super) replay_markers: Vec<HeaderName>,
    pub(super) should_retry: Option<Box<RetryFn>>,
    pub(super) on_attempt: Option<Box<AttemptFn>>,
}

/// How the pause between attempts grows. Each pause is a random half to whole of its figure.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    doubles: bool,
}

impl Backoff {
    /// `first`, twice that, four times that, and so on up to `longest`.
    pub fn exponential(first: Duration, longest: Duration) -> Self {
        Self { first, longest, doubles: true }
    }

    /// `first`, twice that, three times that, and so on up to `longest`.
    pub fn linear(first: Duration, longest: Duration) -> Self {
        Self { first, longest, doubles: false }
    }

    pub(super) fn after(&self, attempts: u32) -> Duration {
        let factor = if self.doubles { 2_u32.saturating_pow(attempts - 1) } else { attempts };
        let half = self.first.saturating_mul(factor).min(self.longest) / 2;
        half + half.mul_f64(fastrand::f64())
    }
}

/// How one attempt ended, for [`retry_if`](super::RetryLayerBuilder::retry_if).
#[derive(Debug)]
pub struct AttemptResult<'a> {
    pub(super) call: &'a CallInfo,
    pub(super) result: Result<ResponseHead<'a>, &'a CallError>,
}

impl AttemptResult<'_> {
    /// The call up to and with this attempt.
    pub fn call(&self) -> &CallInfo {
        self.call
    }

    /// The response's status, if there was a response.
    pub fn status(&self) -> Option<StatusCode> {
        self.result.ok().map(|answer| answer.status)
    }

    /// The response's headers, if there was a response.
    pub fn headers(&self) -> Option<&HeaderMap> {
        self.result.ok().map(|answer| answer.headers)
    }

    /// Why there was no response.
    pub fn error(&self) -> Option<&CallError> {
        self.result.err()
    }

    /// The default policy. The first row that fits decides.
    ///
    /// | Result | Retried |
    /// |---|---|
    /// | an error that can never pass, such as an unusable URL | no |
    /// | no response: a timeout or a connection error | yes |
    /// | a status below 400, or a replay | no |
    /// | `X-Should-Retry` or `Stripe-Should-Retry` | as it says |
    /// | 408, 429, and 5xx but for 501 and 505 | yes |
    /// | 409 with `Retry-After`, or after an earlier attempt, which may still be running | yes |
    /// | anything else | no |
    pub fn is_retryable(&self) -> bool {
        let answer = match self.result {
            Ok(answer) if answer.is_failure() && !answer.is_replay => answer,
            Ok(_) => return false,
            Err(error) => return !error.is_permanent(),
        };
        answer.should_retry().unwrap_or(match answer.status.as_u16() {
            501 | 505 => false,
            408 | 429 | 500..600 => true,
            409 => answer.headers.contains_key(RETRY_AFTER) || self.call.attempts > 1,
            _ => false,
        })
    }
}
