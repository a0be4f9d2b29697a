use std::{fmt, time::Duration};

use super::run::Runner;
use crate::{
    config_error::ConfigError,
    engine::{OnFailure, OnLapse, Settings},
    store::{IdempotencyStore, StoredResponse},
};

/// The settings of a [`Runner`]. Each means what it does for
/// [the layer](crate::IdempotencyLayerBuilder), and has the same default.
///
/// ```
/// use std::time::Duration;
/// use tower_idempotency::{MemoryStore, OnFailure, Runner};
///
/// let runner = Runner::builder(MemoryStore::new())
///     .ttl(Duration::from_secs(14 * 86_400))
///     .on_failure(OnFailure::Lapse)
///     .build()?;
/// # Ok::<_, tower_idempotency::ConfigError>(())
/// ```
#[must_use]
pub struct RunnerBuilder<St> {
    store: St,
    settings: Settings,
    max_result_bytes: usize,
}

impl<St: IdempotencyStore> Runner<St> {
    /// Starts a runner with other settings.
    pub fn builder(store: St) -> RunnerBuilder<St> {
        let max_result_bytes = StoredResponse::DEFAULT_LIMIT;
        RunnerBuilder { store, settings: Settings::default(), max_result_bytes }
    }
}

impl<St: IdempotencyStore> RunnerBuilder<St> {
    /// Makes the runner.
    ///
    /// # Errors
    ///
    /// If a setting is out of range, or the store cannot track records and is asked to.
    pub fn build(self) -> Result<Runner<St>, ConfigError> {
        self.settings.check(&self.store)?;
        Ok(Runner::with_settings(self.store, self.settings, self.max_result_bytes))
    }

    /// What an `Err` or a panic does to its key. Errors are not stored, so [`OnFailure::Replay`]
    /// acts as [`OnFailure::Reject`]. Default: [`OnFailure::Release`].
    pub fn on_failure(mut self, action: OnFailure) -> Self {
        self.settings.on_failure = action;
        self
    }

    /// What a call gets when an earlier run may have taken effect but left no record.
    /// Default: [`OnLapse::TakeOver`].
    pub fn on_lapse(mut self, action: OnLapse) -> Self {
        self.settings.on_lapse = action;
        self
    }

    /// How long a duplicate waits for the first run before it gets `in_flight`. Default: no wait.
    pub fn wait_for_in_flight(mut self, at_most: Duration) -> Self {
        self.settings.in_flight_wait = at_most;
        self
    }

    /// Encrypts the results and steps that the runner stores. By default they are in the clear.
    #[cfg(feature = "encryption")]
    pub fn encrypt(mut self, keyring: crate::encryption::Keyring) -> Self {
        self.settings.cipher = crate::encryption::Cipher::new(keyring);
        self
    }

    /// How long a record lasts from its key's first use, or from its latest step. Default: 24 hours.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.settings.ttl = ttl;
        self
    }

    /// Keeps an unfinished record for this long, with a label, as for
    /// [the layer](crate::IdempotencyLayerBuilder::track_unfinished). Default: off.
    pub fn track_unfinished(mut self, keep_for: Duration) -> Self {
        self.settings.tracked_for = Some(keep_for);
        self
    }

    /// How long a crashed process's keys stay in flight. It does not limit the work.
    /// Default: 30 seconds.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.lease = lease;
        self
    }

    /// How long one store call may take, cut to a third of the lease in a shared store.
    /// Default: 5 seconds.
    pub fn store_timeout(mut self, timeout: Duration) -> Self {
        self.settings.store_timeout = timeout;
        self
    }

    /// The largest result that is stored, as JSON. Default: 16 MiB.
    pub fn max_result_bytes(mut self, limit: usize) -> Self {
        self.max_result_bytes = limit;
        self
    }

    /// How long work may go on after its future was dropped. Default: 10 minutes.
    pub fn detached_deadline(mut self, deadline: Duration) -> Self {
        self.settings.detached_deadline = deadline;
        self
    }

    /// How much one workspace may save within a TTL, before its new keys get `workspace_full`. It counts as
    /// [the layer's](crate::IdempotencyLayerBuilder::max_workspace_bytes) does. Default: no limit.
    pub fn max_workspace_bytes(mut self, limit: usize) -> Self {
        self.settings.max_workspace_bytes = Some(limit);
        self
    }

    /// How many jobs may go on after their futures were dropped, before new keys get `overloaded`.
    /// Default: 10,000.
    pub fn max_detached(mut self, limit: usize) -> Self {
        self.settings.max_detached = limit;
        self
    }
}

impl<St> fmt::Debug for RunnerBuilder<St> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RunnerBuilder").field("settings", &self.settings).finish_non_exhaustive()
    }
}
