//! Keeps the leases of live claims from lapsing.
//!
//! One task serves all claims, so renewal does not depend on a request's future being polled, and
//! a request that ends within a quarter of its lease pays for no task, timer or store call.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, Weak,
        atomic::{
            AtomicBool, AtomicU64,
            Ordering::{Release, SeqCst},
        },
    },
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use slab::Slab;
use tokio::{
    runtime::{Handle, Id},
    time::Instant,
};

use super::{telemetry, timed_store::TimedStore};
use crate::{lock::lock, store::Claim};

/// A busy runtime would take longer than a lease to get through a task for each of many thousands.
const RENEWALS_PER_TASK: usize = 128;

/// What this process knows of a granted claim's standing in the store.
pub(super) struct Lease {
    pub(super) claim: Claim,
    /// When the claim was sent. `None` if it holds without renewal.
    claimed_at: Option<Instant>,
    /// When the last renewal that applied was sent, in milliseconds after `claimed_at`.
    renewed_after: AtomicU64,
    has_failed_renewal: AtomicBool,
    is_lost: AtomicBool,
    is_ending: AtomicBool,
    /// The attempt has ended without using up its key.
    is_given_up: AtomicBool,
}

impl Lease {
    pub(super) fn new(claim: Claim, claimed_at: Option<Instant>) -> Self {
        let [has_failed_renewal, is_lost, is_ending, is_given_up] = Default::default();
        let renewed_after = AtomicU64::new(0);
        Self {
            claim,
            claimed_at,
            renewed_after,
            has_failed_renewal,
            is_lost,
            is_ending,
            is_given_up,
        }
    }

    pub(super) fn is_lost(&self) -> bool {
        let has_run_out = |claimed_at: Instant| {
            let renewed_after = Duration::from_millis(self.renewed_after.load(SeqCst));
            claimed_at.elapsed() >= renewed_after + self.claim.lease()
        };
        self.is_lost.load(SeqCst)
            || self.is_given_up.load(SeqCst)
            || self.claimed_at.is_some_and(has_run_out)
    }

    pub(super) fn note_lost(&self) {
        if !self.is_lost.swap(true, SeqCst) {
            telemetry::lease_lost(self.claim.id());
        }
    }

    /// From here on, a renewal that does not apply may have met our own last write.
    pub(super) fn note_ending(&self) {
        self.is_ending.store(true, Release);
    }

    pub(super) fn give_up(&self) {
        self.is_given_up.store(true, SeqCst);
    }

    pub(super) fn is_ending(&self) -> bool {
        self.is_ending.load(SeqCst)
    }

    async fn renew(&self, store: &TimedStore) {
        let sent_after = self.claimed_at.map_or(0, |at| at.elapsed().as_millis() as u64);
        match store.renew(&self.claim).await {
            Ok(receipt) if receipt.applied() => {
                _ = self.renewed_after.fetch_max(sent_after, SeqCst)
            }
            Ok(_) if !self.is_ending() => self.note_lost(),
            Ok(_) => {}
            Err(_) => self.has_failed_renewal.store(true, SeqCst),
        }
    }
}

/// Whatever holds a [`Lease`].
pub(super) type Leased = Arc<dyn AsRef<Lease> + Send + Sync>;

pub(super) struct Renewer {
    store: TimedStore,
    period: Duration,
    /// By runtime, so that one runtime's shutdown does not end another's renewals. A runtime is
    /// listed while its task runs.
    leases: Mutex<HashMap<Id, Slab<Entry>, foldhash::fast::RandomState>>,
}

struct Entry {
    leased: Leased,
    last_sent: Instant,
}

/// A lease is renewed until this is dropped.
pub(super) struct Renewal {
    renewer: Arc<Renewer>,
    runtime: Id,
    index: usize,
}

impl Renewer {
    pub(super) fn new(store: TimedStore, lease: Duration) -> Arc<Self> {
        Arc::new(Self { store, period: lease / 4, leases: Mutex::default() })
    }

    pub(super) fn start(self: &Arc<Self>, leased: Leased) -> Option<Renewal> {
        let last_sent = (*leased).as_ref().claimed_at?;
        let runtime = Handle::try_current().ok()?;
        let mut runtimes = lock(&self.leases);
        let needs_task = !runtimes.contains_key(&runtime.id());
        let index = runtimes.entry(runtime.id()).or_default().insert(Entry { leased, last_sent });
        drop(runtimes);
        if needs_task {
            runtime.spawn(renew_while_needed(Arc::downgrade(self), runtime.id(), self.period / 3));
            // tokio keeps the last task spawned for this worker alone. This one takes that place,
            // so that a handler that now blocks the thread does not hold up every renewal.
            runtime.spawn(async {});
        }
        Some(Renewal { renewer: self.clone(), runtime: runtime.id(), index })
    }

    /// The leases to renew now, or `None` once the runtime has none left.
    fn take_due(&self, runtime: Id) -> Option<Vec<Leased>> {
        let mut runtimes = lock(&self.leases);
        let Some(entries) = runtimes.get_mut(&runtime).filter(|entries| !entries.is_empty()) else {
            runtimes.remove(&runtime);
            return None;
        };
        let now = Instant::now();
        let due = entries.iter_mut().filter_map(|(_, entry)| {
            let has_failed = (*entry.leased).as_ref().has_failed_renewal.swap(false, SeqCst);
            (has_failed || now - entry.last_sent >= self.period).then(|| {
                entry.last_sent = now;
                entry.leased.clone()
            })
        });
        Some(due.collect())
    }
}

impl Drop for Renewal {
    fn drop(&mut self) {
        // Bound to a name, so that its holder is dropped outside the lock.
        let _entry = (lock(&self.renewer.leases).get_mut(&self.runtime))
            .and_then(|entries| entries.try_remove(self.index));
    }
}

/// Renews every quarter to third of a lease, and on every tick after a failure. So an outage of
/// half a lease causes no lapse.
async fn renew_while_needed(renewer: Weak<Renewer>, runtime: Id, tick: Duration) {
    loop {
        tokio::time::sleep(tick).await;
        let Some(renewer) = renewer.upgrade() else { return };
        let Some(due) = renewer.take_due(runtime) else { return };
        for group in due.chunks(RENEWALS_PER_TASK) {
            let renew = |leased: Leased| {
                let store = renewer.store.clone();
                async move { (*leased).as_ref().renew(&store).await }
            };
            tokio::spawn(FuturesUnordered::from_iter(group.iter().cloned().map(renew)).count());
        }
    }
}
