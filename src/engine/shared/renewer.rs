//! Keeps the leases of live claims from lapsing.
//!
//! One task serves all claims, so renewal does not depend on a request's future being polled, and
//! a request that ends within a quarter of its lease pays for no task, timer or store call.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use slab::Slab;
use tokio::{
    runtime::{Handle, Id},
    time::Instant,
};

use super::timed_store::TimedStore;
use crate::{lock::lock, store::Claim};

/// A busy runtime would take longer than a lease to get through a task for each of many thousands.
const RENEWALS_PER_TASK: usize = 128;

pub(crate) trait Leaseholder: Send + Sync {
    fn claim(&self) -> &Claim;

    /// The store has answered a renewal that was sent at `sent_at`.
    fn note_renewal(&self, sent_at: Instant, has_applied: bool);
}

pub(crate) struct Renewer {
    store: Arc<TimedStore>,
    period: Duration,
    /// By runtime, so that one runtime's shutdown does not end another's renewals. A runtime is
    /// listed while its task runs.
    leases: Mutex<HashMap<Id, Slab<Lease>, foldhash::fast::RandomState>>,
}

#[derive(Clone)]
struct Lease {
    holder: Arc<dyn Leaseholder>,
    renew_at: Instant,
}

/// A lease is renewed until this is dropped.
pub(crate) struct Renewal {
    renewer: Arc<Renewer>,
    runtime: Id,
    index: usize,
}

impl Renewer {
    pub(crate) fn new(store: Arc<TimedStore>, lease: Duration) -> Arc<Self> {
        Arc::new(Self { store, period: lease / 4, leases: Mutex::default() })
    }

    pub(crate) fn start(
        self: &Arc<Self>,
        holder: Arc<dyn Leaseholder>,
        claimed_at: Instant,
    ) -> Option<Renewal> {
        let runtime = Handle::try_current().ok()?;
        let lease = Lease { holder, renew_at: claimed_at + self.period };
        let mut runtimes = lock(&self.leases);
        let needs_task = !runtimes.contains_key(&runtime.id());
        let index = runtimes.entry(runtime.id()).or_default().insert(lease);
        drop(runtimes);
        if needs_task {
            runtime.spawn(renew_while_needed(Arc::downgrade(self), runtime.id(), self.period / 3));
            // tokio keeps the last task spawned for this worker alone. This one takes that place,
            // so that a handler that now blocks the thread does not hold up every renewal.
            runtime.spawn(async {});
        }
        Some(Renewal { renewer: self.clone(), runtime: runtime.id(), index })
    }

    /// The leases to renew now, each with its index, or `None` once the runtime has none left.
    fn take_due(&self, runtime: Id) -> Option<Vec<(usize, Lease)>> {
        let mut runtimes = lock(&self.leases);
        let Some(leases) = runtimes.get_mut(&runtime).filter(|leases| !leases.is_empty()) else {
            runtimes.remove(&runtime);
            return None;
        };
        let now = Instant::now();
        let due = leases.iter_mut().filter(|(_, lease)| lease.renew_at <= now);
        let postpone = |(index, lease): (usize, &mut Lease)| {
            lease.renew_at = now + self.period;
            (index, lease.clone())
        };
        Some(due.map(postpone).collect())
    }

    async fn renew(self: Arc<Self>, runtime: Id, (index, Lease { holder, .. }): (usize, Lease)) {
        let sent_at = Instant::now();
        if let Ok(receipt) = self.store.renew(holder.claim()).await {
            return holder.note_renewal(sent_at, receipt.applied());
        }
        // Try again at the next tick. If another lease has the index by now, it is only renewed early.
        if let Some(lease) = lock(&self.leases).get_mut(&runtime).and_then(|it| it.get_mut(index)) {
            lease.renew_at = sent_at;
        }
    }
}

impl Drop for Renewal {
    fn drop(&mut self) {
        // Bound to a name, so that its holder is dropped outside the lock.
        let _lease = (lock(&self.renewer.leases).get_mut(&self.runtime))
            .and_then(|leases| leases.try_remove(self.index));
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
            let renewals = group.iter().map(|due| renewer.clone().renew(runtime, due.clone()));
            tokio::spawn(FuturesUnordered::from_iter(renewals).count());
        }
    }
}
