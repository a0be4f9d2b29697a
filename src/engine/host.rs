//! The engine itself: its settings, and the parts that its requests share.

use std::{
    any::Any,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tokio::time::Instant;

use super::{
    shared::{Drain, Duplicates, Quota, Releases, Renewer, Shares, TimedStore},
    types::{OnLapse, Settings, WorkspaceTag},
};
use crate::store::{Claim, IdempotencyStore, Terms};

/// Less than a connection's own buffers, so not worth a lock.
const UNCOUNTED_BYTES: usize = 16 << 10;

/// What has an engine: a layer or a runner. An attempt leads back to it.
pub(crate) trait Host: Any + Send + Sync {
    fn engine(&self) -> &Engine;
}

/// All that the claims of one layer, or of one runner, share. It is aligned away from its
/// host's reference count, which every request writes to.
#[derive(Clone)]
#[repr(align(128))]
pub(crate) struct Engine {
    pub(crate) settings: Settings,
    pub(crate) memory: Arc<Quota>,
    pub(super) store: Arc<TimedStore>,
    pub(super) terms: Terms,
    pub(super) drain: Arc<Drain>,
    pub(super) renewer: Arc<Renewer>,
    pub(super) releases: Arc<Releases>,
    pub(super) duplicates: Arc<Duplicates>,
    pub(super) shares: Option<Arc<Shares>>,
    has_had_step: Arc<AtomicBool>,
}

impl Engine {
    pub(crate) fn new(store: Arc<impl IdempotencyStore>, mut settings: Settings) -> Self {
        if store.has_leases() {
            // A slow claim must leave time for the first renewal.
            settings.store_timeout = settings.store_timeout.min(settings.lease / 3);
        }
        let store = TimedStore::new(store, settings.store_timeout);
        Self {
            memory: Quota::new(settings.max_buffered_bytes, UNCOUNTED_BYTES),
            terms: terms(&settings),
            drain: Drain::new(settings.max_detached, settings.detached_deadline),
            renewer: Renewer::new(store.clone(), settings.lease),
            releases: Releases::new(store.clone(), &settings),
            duplicates: Duplicates::new(settings.store_timeout).into(),
            shares: settings
                .max_workspace_bytes
                .map(|limit| Shares::new(limit, settings.ttl).into()),
            has_had_step: Arc::default(),
            store,
            settings,
        }
    }

    /// The same engine, with the settings in which a route may differ.
    pub(crate) fn variant(&self, route: &Settings) -> Self {
        let Settings { ttl, tracked_for, on_failure, on_lapse, .. } = *route;
        let settings = Settings { ttl, tracked_for, on_failure, on_lapse, ..self.settings.clone() };
        Self { terms: terms(&settings), settings, has_had_step: Arc::default(), ..self.clone() }
    }

    /// The same for all variants, and for no other engine.
    pub(crate) fn address(&self) -> usize {
        Arc::as_ptr(&self.drain).addr()
    }

    /// Whether the store is outside this process.
    pub(crate) fn has_shared_store(&self) -> bool {
        self.store.has_leases
    }

    /// Whether each replay has a buffer of its own.
    pub(crate) fn copies_replays(&self) -> bool {
        self.has_shared_store() || self.settings.cipher.has_keyring()
    }

    /// Warns, once, if steps are taken where nothing can resume them.
    pub(crate) fn note_step(&self) {
        if let Some(setting) = self.settings.keeps_steps_from_resuming()
            && !self.has_had_step.swap(true, Relaxed)
        {
            tracing::warn!(
                setting,
                "a handler takes steps, but under this setting no retry resumes them; change it \
                 for that route, or use track_unfinished and a reconciler"
            );
        }
    }

    /// Sees to it that a claim whose handler never started is released.
    pub(crate) fn release_unused(&self, claim: &Claim, sent_at: Instant, workspace: WorkspaceTag) {
        self.releases.push(claim.clone(), sent_at, self.drain.open(workspace));
    }

    pub(crate) async fn drain(&self) {
        self.drain.wait().await;
    }

    pub(crate) async fn until_draining(&self) {
        self.drain.until_draining().await;
    }
}

fn terms(settings: &Settings) -> Terms {
    Terms::new(settings.ttl, settings.lease, settings.on_lapse == OnLapse::TakeOver)
        .with_timeout(settings.store_timeout)
}
