//! Keeps the leases of live claims from lapsing.
//!
//! One task serves all claims, so renewal does not depend on a request's future being polled, and
//! a request that ends within a quarter of its lease pays for no task, timer or store call.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use slab::Slab;
use tokio::{
    runtime::{Handle, Id},
    time::Instant,
};

use super::{Attempt, Engine};
use crate::{lock, store::IdempotencyStore};

/// The live claims by runtime, so that one runtime's shutdown does not end another's renewals.
/// A runtime is listed while its task runs.
#[derive(Default)]
pub(crate) struct Renewer(Mutex<HashMap<Id, Slab<Lease>, foldhash::fast::RandomState>>);

struct Lease {
    attempt: Attempt,
    last_sent: Instant,
}

/// A claim's place in the [`Renewer`].
pub(super) struct Ticket {
    runtime: Id,
    index: usize,
}

impl Renewer {
    pub(super) fn start<St: IdempotencyStore>(
        engine: &Arc<Engine<St>>,
        attempt: Attempt,
        claimed_at: Instant,
    ) -> Option<Ticket> {
        let runtime = Handle::try_current().ok()?;
        let mut runtimes = lock(&engine.renewer.0);
        let needs_task = !runtimes.contains_key(&runtime.id());
        let index = runtimes
            .entry(runtime.id())
            .or_default()
            .insert(Lease { attempt, last_sent: claimed_at });
        drop(runtimes);
        if needs_task {
            runtime.spawn(renew_while_needed(
                Arc::downgrade(engine),
                runtime.id(),
                engine.timing.lease,
            ));
            // tokio keeps the last task spawned for this worker alone. This one takes that place,
            // so that a handler that now blocks the thread does not hold up every renewal.
            runtime.spawn(async {});
        }
        Some(Ticket { runtime: runtime.id(), index })
    }

    pub(super) fn stop(&self, ticket: Ticket) {
        if let Some(leases) = lock(&self.0).get_mut(&ticket.runtime) {
            leases.try_remove(ticket.index);
        }
    }

    /// The claims to renew now, or `None` once the runtime has no claims left.
    fn take_due(&self, runtime: Id, age: Duration) -> Option<Vec<Attempt>> {
        let mut runtimes = lock(&self.0);
        let Some(leases) = runtimes.get_mut(&runtime).filter(|leases| !leases.is_empty()) else {
            runtimes.remove(&runtime);
            return None;
        };
        let now = Instant::now();
        let due = leases
            .iter_mut()
            .filter(|(_, lease)| {
                lease.attempt.take_failed_renewal() || now - lease.last_sent >= age
            })
            .map(|(_, lease)| {
                lease.last_sent = now;
                lease.attempt.clone()
            });
        Some(due.collect())
    }
}

/// Renews every quarter to third of a lease, and on every tick after a failure. So an outage of
/// half a lease causes no lapse.
async fn renew_while_needed<St: IdempotencyStore>(
    engine: Weak<Engine<St>>,
    runtime: Id,
    lease: Duration,
) {
    loop {
        tokio::time::sleep(lease / 12).await;
        let Some(engine) = engine.upgrade() else { return };
        let Some(due) = engine.renewer.take_due(runtime, lease / 4) else { return };
        for attempt in due {
            tokio::spawn(renew(engine.clone(), attempt));
        }
    }
}

async fn renew<St: IdempotencyStore>(engine: Arc<Engine<St>>, attempt: Attempt) {
    let (claim, sent_at) = (attempt.claim(), Instant::now());
    match engine.call_store("renew", claim.id(), || engine.store.renew(claim)).await {
        Ok(receipt) if receipt.applied() => attempt.note_renewed(sent_at),
        Ok(_) if !attempt.is_ending() => attempt.note_lost(),
        Ok(_) => {}
        Err(_) => attempt.note_failed_renewal(),
    }
}
