use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use http::{HeaderName, Method};

use crate::{
    ConfigError, IdempotencyStore, OnFailure, OnLapse, OnMismatch, OnStoreError, Payload, Profile,
    Workspace,
    execution::{
        Engine, HeaderFilter, RecordPolicy, Renewer, StatusFn, Timing, Tracker, is_framing,
    },
    header::{IDEMPOTENCY_KEY, IDEMPOTENT_REPLAYED, X_IDEMPOTENCY_KEY},
    profile::{RenderFn, Renderer},
    request::{HeadFn, IdScope, Reader},
    store::{Claim, Terms},
};

/// What the builder has been told. A setting that profiles also make stays `None` until it is
/// given, so that the order of calls does not matter.
pub(crate) struct Settings {
    pub(crate) profile: Profile,
    pub(crate) methods: Option<Vec<Method>>,
    pub(crate) on_failure: Option<OnFailure>,
    pub(crate) covers: Option<HeadFn<bool>>,
    pub(crate) key_headers: Vec<HeaderName>,
    pub(crate) requires_key: bool,
    pub(crate) keys_per_endpoint: bool,
    pub(crate) path: Option<HeadFn<String>>,
    pub(crate) payload: Payload,
    pub(crate) on_mismatch: OnMismatch,
    pub(crate) on_lapse: OnLapse,
    pub(crate) on_store_error: OnStoreError,
    pub(crate) is_recorded: Option<StatusFn>,
    pub(crate) filter: HeaderFilter,
    pub(crate) replay_marker: HeaderName,
    pub(crate) render: Option<RenderFn>,
    pub(crate) timing: Timing,
    pub(crate) max_request_bytes: usize,
    pub(crate) max_response_bytes: usize,
    pub(crate) max_detached: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            profile: Profile::default(),
            methods: None,
            on_failure: None,
            covers: None,
            key_headers: vec![IDEMPOTENCY_KEY, X_IDEMPOTENCY_KEY],
            requires_key: false,
            keys_per_endpoint: false,
            path: None,
            payload: Payload::default(),
            on_mismatch: OnMismatch::default(),
            on_lapse: OnLapse::default(),
            on_store_error: OnStoreError::default(),
            is_recorded: None,
            filter: HeaderFilter::default(),
            replay_marker: IDEMPOTENT_REPLAYED,
            render: None,
            timing: Timing {
                ttl: Claim::DEFAULT_TTL,
                lease: Claim::DEFAULT_LEASE,
                store_timeout: Duration::from_secs(5),
                detached_deadline: Duration::from_secs(600),
                in_flight_wait: Duration::ZERO,
            },
            max_request_bytes: 32 << 20,
            max_response_bytes: 16 << 20,
            max_detached: 10_000,
        }
    }
}

impl Settings {
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let (timing, tick) = (self.timing, Duration::from_millis(1));
        ConfigError::check_duration("ttl", timing.ttl, tick)?;
        // Below this, timers are too coarse to renew in time.
        ConfigError::check_duration("lease", timing.lease, 10 * tick)?;
        ConfigError::check_duration("store_timeout", timing.store_timeout, tick)?;
        ConfigError::check_duration("detached_deadline", timing.detached_deadline, tick)?;
        ConfigError::check_duration("wait_for_in_flight", timing.in_flight_wait, Duration::ZERO)?;

        let covers_nothing = "the list is empty, so no request would be protected";
        let has_methods = self.methods.as_ref().is_none_or(|methods| !methods.is_empty());
        ConfigError::unless(has_methods, "methods", covers_nothing)?;
        ConfigError::unless(!self.key_headers.is_empty(), "key_headers", covers_nothing)?;
        ConfigError::unless(self.max_detached > 0, "max_detached", "0 would refuse every new key")?;

        let kept = self.filter.kept_names().map(|name| ("keep_header", name));
        match kept
            .chain([("replay_marker", &self.replay_marker)])
            .find(|(_, name)| is_framing(name.as_str()))
        {
            Some((setting, name)) => {
                Err(ConfigError::new(setting, format!("`{name}` belongs to the connection")))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn into_engine<St: IdempotencyStore>(
        self,
        store: St,
        workspace: Workspace,
    ) -> Engine<St> {
        static LAYERS: AtomicU64 = AtomicU64::new(0);
        let mut timing = self.timing;
        if store.has_leases() {
            // A slow claim must leave time for the first renewal.
            timing.store_timeout = timing.store_timeout.min(timing.lease / 3);
        }
        let id_scope = match self.on_mismatch {
            OnMismatch::RunSeparately => IdScope::Request,
            _ if self.keys_per_endpoint => IdScope::Endpoint,
            _ => IdScope::Key,
        };
        Engine {
            id: LAYERS.fetch_add(1, Ordering::Relaxed),
            store,
            reader: Reader {
                methods: self.methods.unwrap_or(self.profile.methods),
                predicate: self.covers,
                key_headers: self.key_headers,
                key_syntax: self.profile.key_syntax,
                requires_key: self.requires_key,
                workspace,
                path: self.path,
                payload: self.payload,
                id_scope,
                max_bytes: self.max_request_bytes,
            },
            renderer: Renderer {
                dialect: self.profile.dialect,
                custom: self.render,
                replay_marker: self.replay_marker,
            },
            policy: Arc::new(RecordPolicy {
                is_recorded: self.is_recorded,
                on_failure: self.on_failure.unwrap_or(self.profile.on_failure),
                filter: self.filter,
                max_bytes: self.max_response_bytes,
            }),
            on_mismatch: self.on_mismatch,
            on_store_error: self.on_store_error,
            terms: Terms::new(timing.ttl, timing.lease, self.on_lapse == OnLapse::TakeOver),
            timing,
            tracker: Arc::new(Tracker::new(self.max_detached, timing.detached_deadline)),
            renewer: Renewer::default(),
        }
    }
}
