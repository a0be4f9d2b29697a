use std::{fmt, sync::Arc, time::Duration};

use http::HeaderName;
use tower::retry::budget::TpsBudget;

use super::{
    AttemptResult, Backoff, CallInfo, KeyLayer, RetryLayer, head::REPLAY_MARKERS, policy::Settings,
};
use crate::{ConfigError, store::Claim};

const BUDGET_WINDOW: Duration = Duration::from_secs(10);

/// The settings of a [`RetryLayer`].
///
/// ```
/// use std::time::Duration;
/// use tower_idempotency::client::{Backoff, RetryLayer};
///
/// let layer = RetryLayer::builder()
///     .max_attempts(3)
///     .backoff(Backoff::linear(Duration::from_millis(250), Duration::from_secs(2)))
///     .on_attempt(|call| println!("attempt {} with {:?}", call.attempts(), call.key()))
///     .build()?;
/// # Ok::<_, tower_idempotency::ConfigError>(())
/// ```
#[must_use]
pub struct RetryLayerBuilder {
    settings: Settings,
    retries_per_second: u32,
    retries_per_call: f32,
}

impl RetryLayer {
    /// A layer with the default settings.
    pub fn new() -> Self {
        Self::builder().finish()
    }

    /// Starts a layer with other settings.
    pub fn builder() -> RetryLayerBuilder {
        RetryLayerBuilder::new()
    }
}

impl Default for RetryLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl RetryLayerBuilder {
    fn new() -> Self {
        let settings = Settings {
            max_attempts: 10,
            waits_use_attempts: false,
            waits_use_budget: false,
            backoff: Backoff::exponential(Duration::from_millis(100), Duration::from_secs(5)),
            attempt_timeout: Duration::from_secs(30),
            overall_timeout: Duration::from_secs(120),
            max_request_bytes: 32 << 20,
            keys: KeyLayer::new(),
            replay_markers: REPLAY_MARKERS.into(),
            should_retry: None,
            on_attempt: None,
        };
        Self { settings, retries_per_second: 10, retries_per_call: 0.2 }
    }

    /// Makes the layer.
    ///
    /// # Errors
    ///
    /// If a setting is out of range.
    pub fn build(self) -> Result<RetryLayer, ConfigError> {
        let (settings, tick) = (&self.settings, Duration::from_millis(1));
        ConfigError::unless(settings.max_attempts > 0, "max_attempts", "0 would send nothing")?;
        ConfigError::check_duration("attempt_timeout", settings.attempt_timeout, tick)?;
        ConfigError::check_duration("overall_timeout", settings.overall_timeout, tick)?;
        ConfigError::unless(
            settings.overall_timeout <= Claim::DEFAULT_TTL,
            "overall_timeout",
            "after 24 hours the server has forgotten the key, and a retry would run again",
        )?;
        let ratio = self.retries_per_call;
        ConfigError::unless(
            self.retries_per_second <= 100_000
                && (ratio == 0.0 || (0.001..=1000.0).contains(&ratio)),
            "budget",
            "it takes up to 100,000 retries a second, and 0 or 0.001 to 1,000 for each call",
        )?;
        Ok(self.finish())
    }

    fn finish(self) -> RetryLayer {
        let budget = TpsBudget::new(BUDGET_WINDOW, self.retries_per_second, self.retries_per_call);
        RetryLayer { settings: Arc::new(self.settings), budget: Arc::new(budget) }
    }

    /// The most attempts of one call, the first included.
    ///
    /// Default: 10, not counting those that are told that the request is still running. A limit
    /// set here counts those too.
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        self.settings.max_attempts = attempts;
        self.settings.waits_use_attempts = true;
        self
    }

    /// The pauses, unless `Retry-After` asks for longer. Default: exponential, 100 ms to 5 seconds.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.settings.backoff = backoff;
        self
    }

    /// Keeps retries from burying a struggling server. Over any ten seconds, all calls together get
    /// `per_second` retries a second plus `per_call` for each call.
    ///
    /// Default: 10 and 0.2, not counting waits for a request that is still running. A budget set
    /// here counts those too.
    pub fn budget(mut self, per_second: u32, per_call: f32) -> Self {
        self.settings.waits_use_budget = true;
        Self { retries_per_second: per_second, retries_per_call: per_call, ..self }
    }

    /// How long one attempt waits for the response's head, and for a
    /// [small body](RetryLayer#bodies-that-are-cut-off). Default: 30 seconds.
    pub fn attempt_timeout(mut self, timeout: Duration) -> Self {
        self.settings.attempt_timeout = timeout;
        self
    }

    /// How long a call may take with all its attempts and pauses: at most 24 hours, and less than
    /// the server keeps a key. Default: 2 minutes.
    pub fn overall_timeout(mut self, timeout: Duration) -> Self {
        self.settings.overall_timeout = timeout;
        self
    }

    /// The largest body of an `http::Request` that is held to be sent again. Default: 32 MiB.
    pub fn max_request_bytes(mut self, limit: usize) -> Self {
        self.settings.max_request_bytes = limit;
        self
    }

    /// Which calls get a key, under which header, and how it is made. Default: [`KeyLayer::new`].
    pub fn keys(mut self, keys: KeyLayer) -> Self {
        self.settings.keys = keys;
        self
    }

    /// The header that says `true` on a replay. Default: `Idempotent-Replayed` or
    /// `X-Idempotency-Replayed`.
    pub fn replay_marker(mut self, name: HeaderName) -> Self {
        self.settings.replay_markers = vec![name];
        self
    }

    /// Which results are retried. Default: [`AttemptResult::is_retryable`].
    ///
    /// Whatever it says, the limits hold, and these are not: a POST or PATCH without a key, a
    /// request that a redirect turned into a GET, and an error that can never pass.
    ///
    /// ```
    /// # let builder = tower_idempotency::client::RetryLayer::builder();
    /// let builder = builder.retry_if(|result| {
    ///     result.is_retryable() && result.status() != Some(http::StatusCode::TOO_MANY_REQUESTS)
    /// });
    /// ```
    pub fn retry_if(
        mut self,
        predicate: impl Fn(&AttemptResult<'_>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.settings.should_retry = Some(Box::new(predicate));
        self
    }

    /// Sees each attempt's number and key, before it is sent.
    pub fn on_attempt(mut self, hook: impl Fn(&CallInfo) + Send + Sync + 'static) -> Self {
        self.settings.on_attempt = Some(Box::new(hook));
        self
    }
}

impl fmt::Debug for RetryLayerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RetryLayerBuilder").finish_non_exhaustive()
    }
}
