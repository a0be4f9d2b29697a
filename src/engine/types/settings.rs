use std::time::Duration;

use super::options::{OnFailure, OnLapse, OnMismatch, OnStoreError};
use crate::{
    config_error::ConfigError,
    encryption::Cipher,
    store::{Claim, IdempotencyStore},
};

/// What the layer's builder and the runner's have in common.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) ttl: Duration,
    pub(crate) tracked_for: Option<Duration>,
    pub(crate) lease: Duration,
    pub(crate) store_timeout: Duration,
    pub(crate) detached_deadline: Duration,
    pub(crate) in_flight_wait: Duration,
    pub(crate) max_detached: usize,
    pub(crate) max_buffered_bytes: usize,
    pub(crate) max_workspace_bytes: Option<usize>,
    pub(crate) on_mismatch: OnMismatch,
    pub(crate) on_failure: OnFailure,
    pub(crate) on_lapse: OnLapse,
    pub(crate) on_store_error: OnStoreError,
    pub(crate) cipher: Cipher,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ttl: Claim::DEFAULT_TTL,
            tracked_for: None,
            lease: Claim::DEFAULT_LEASE,
            store_timeout: Duration::from_secs(5),
            detached_deadline: Duration::from_secs(600),
            in_flight_wait: Duration::ZERO,
            max_detached: 10_000,
            max_buffered_bytes: 1 << 30,
            max_workspace_bytes: None,
            on_mismatch: OnMismatch::default(),
            on_failure: OnFailure::Release,
            on_lapse: OnLapse::default(),
            on_store_error: OnStoreError::default(),
            cipher: Cipher::default(),
        }
    }
}

impl Settings {
    /// The setting under which no retry resumes a request's steps, unless a reconciler can find it.
    pub(crate) fn keeps_steps_from_resuming(&self) -> Option<&'static str> {
        match (self.tracked_for, self.on_lapse, self.on_failure) {
            (None, OnLapse::Reject, _) => Some("on_lapse(OnLapse::Reject)"),
            (None, _, OnFailure::Replay) => {
                Some("on_failure(OnFailure::Replay), as in the stripe and ietf profiles")
            }
            (None, _, OnFailure::Reject) => Some("on_failure(OnFailure::Reject)"),
            _ => None,
        }
    }

    pub(crate) fn check(&self, store: &impl IdempotencyStore) -> Result<(), ConfigError> {
        let tick = Duration::from_millis(1);
        if let Some(tracked_for) = self.tracked_for {
            ConfigError::check_duration("track_unfinished", tracked_for, tick)?;
            store
                .check_tracking()
                .map_err(|error| ConfigError::new("track_unfinished", error.to_string()))?;
        }
        ConfigError::check_duration("ttl", self.ttl, tick)?;
        // Below this, timers are too coarse to renew in time.
        ConfigError::check_duration("lease", self.lease, 10 * tick)?;
        ConfigError::check_duration("store_timeout", self.store_timeout, tick)?;
        ConfigError::check_duration("detached_deadline", self.detached_deadline, tick)?;
        ConfigError::check_duration("wait_for_in_flight", self.in_flight_wait, Duration::ZERO)?;
        ConfigError::unless(self.max_detached > 0, "max_detached", "0 would refuse every new key")?;
        let has_share = self.max_workspace_bytes != Some(0);
        ConfigError::unless(has_share, "max_workspace_bytes", "0 would leave no room for any key")?;
        let has_room = self.max_buffered_bytes > 0;
        ConfigError::unless(has_room, "max_buffered_bytes", "0 would refuse every large request")
    }
}
