//! Releases claims that the store may have granted, but whose handlers never started.
//!
//! None is given up while its record could last. The gate keeps their number bounded.

use std::{
    pin::pin,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::FutureExt;
use tokio::{
    runtime::Handle,
    sync::Semaphore,
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};

use super::{counts::Counts, drain::OpenWork, timed_store::TimedStore};
use crate::{
    engine::types::{Backoff, Settings, WorkspaceTag, telemetry},
    lock::lock,
    store::{Claim, RecordId, StoreErrorKind},
};

const RELEASES_AT_ONCE: usize = 256;

/// Another instance may take a lapsed claim over, so the store's return must be noticed soon.
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// For how many store timeouts a drain waits for a claim that may still be on its way.
const TIMEOUTS_IN_TRANSIT: u32 = 3;

pub(crate) struct Releases {
    store: Arc<TimedStore>,
    /// After so long without another unanswered claim, none is expected to land any more.
    idle_after: Duration,
    latest: Mutex<Instant>,
    /// How many [`NoTakeover`] guards each record has.
    guarded: Mutex<Counts<RecordId>>,
    at_once: Semaphore,
    /// While releases fail they take turns, each with a pause after it, to spare the store.
    are_failing: AtomicBool,
    turn: tokio::sync::Mutex<Backoff>,
}

/// Keeps this engine from taking a record over while something in it that never ran, a claim or a
/// step's start, is yet to be removed.
pub(crate) struct NoTakeover {
    releases: Arc<Releases>,
    id: RecordId,
}

impl Releases {
    pub(crate) fn new(store: Arc<TimedStore>, settings: &Settings) -> Arc<Self> {
        Arc::new(Self {
            store,
            idle_after: settings.detached_deadline,
            latest: Instant::now().into(),
            guarded: Counts::new().into(),
            at_once: Semaphore::new(RELEASES_AT_ONCE),
            are_failing: AtomicBool::new(false),
            turn: Backoff::up_to(LONGEST_PAUSE.min(settings.lease / 4)).into(),
        })
    }

    pub(crate) fn forbids_takeover(&self, id: &RecordId) -> bool {
        lock(&self.guarded).get(*id) > 0
    }

    pub(crate) fn forbid_takeover(self: &Arc<Self>, id: RecordId) -> NoTakeover {
        lock(&self.guarded).add(id, 1);
        NoTakeover { releases: self.clone(), id }
    }

    /// `work` holds up a drain, for a lease from `sent_at` at most.
    pub(crate) fn push(self: &Arc<Self>, claim: Claim, sent_at: Instant, work: OpenWork) {
        // Without a lease nothing else would ever end the claim, so this cannot wait for a task that
        // a closing runtime would never run.
        let release_now = || self.store.untimed().release(&claim).now_or_never();
        if !self.store.has_leases && matches!(release_now(), Some(Ok(_))) {
            return;
        }
        let Ok(runtime) = Handle::try_current() else { return telemetry::gave_up(claim.id()) };
        let (this, guard, pushed_at) =
            (self.clone(), self.forbid_takeover(*claim.id()), Instant::now());
        *lock(&self.latest) = pushed_at;
        runtime.spawn(async move {
            let (workspace, mut work) = (work.workspace(), Some(work));
            let lease_end = sent_at + claim.lease();
            let lifetime = claim.tracked_for().unwrap_or(claim.ttl());
            let first = holding(&mut work, lease_end, this.release(&claim, workspace));
            let Ok(is_gone) = timeout(lifetime.max(claim.lease()), first).await else { return };
            drop(guard);
            if !is_gone && this.store.has_leases {
                let in_transit =
                    (sent_at + this.store.timeout * TIMEOUTS_IN_TRANSIT).min(lease_end);
                let repeats =
                    holding(&mut work, in_transit, this.repeat(&claim, workspace, pushed_at));
                let _ = timeout(lifetime.max(2 * claim.lease()), repeats).await;
            }
        });
    }

    /// A claim can land after its release: from a connection that the stall held up, or from a commit
    /// that waits for a standby. So the release is repeated, often enough that the claim cannot lapse.
    /// That ends two leases after the store has granted another claim, or has long had none fail.
    async fn repeat(&self, claim: &Claim, workspace: WorkspaceTag, pushed_at: Instant) {
        let (mut pause, mut until) = (self.store.timeout / 5, None);
        loop {
            let is_idle = lock(&self.latest).elapsed() >= self.idle_after;
            if is_idle || self.store.gate.has_granted_since(pushed_at) {
                until.get_or_insert(Instant::now() + 2 * claim.lease());
            }
            if until.is_some_and(|until| Instant::now() >= until) {
                return;
            }
            sleep(pause).await;
            if self.release(claim, workspace).await {
                return;
            }
            pause = (2 * pause).min(claim.lease() / 2);
        }
    }

    /// Tries until the store answers. Returns whether the claim was there, and so is gone for good.
    async fn release(&self, claim: &Claim, workspace: WorkspaceTag) -> bool {
        loop {
            let _permit = self.at_once.acquire().await;
            let are_failing = || self.are_failing.load(SeqCst);
            let turn = if are_failing() { Some(self.turn.lock().await) } else { None };
            // The store may have returned while this waited for its turn.
            let (mut turn, sent_at) = (turn.filter(|_| are_failing()), Instant::now());
            let is_gone = match self.store.calls(workspace).release(claim).await {
                Ok(receipt) => Some(receipt.applied()),
                Err(error) => (error.kind() == StoreErrorKind::Unreadable).then_some(true),
            };
            self.are_failing.store(is_gone.is_none(), SeqCst);
            if let Some(is_gone) = is_gone {
                turn.iter_mut().for_each(|backoff| backoff.reset());
                return is_gone;
            }
            if let Some(backoff) = &mut turn {
                sleep_until(sent_at + backoff.pause()).await;
            }
        }
    }
}

/// Awaits `future`, and lets go of `work` if that takes past `deadline`.
async fn holding<F: Future>(
    work: &mut Option<OpenWork>,
    deadline: Instant,
    future: F,
) -> F::Output {
    let mut future = pin!(future);
    if let Ok(output) = timeout_at(deadline, &mut future).await {
        return output;
    }
    *work = None;
    future.await
}

impl Drop for NoTakeover {
    fn drop(&mut self) {
        lock(&self.releases.guarded).subtract(self.id, 1);
    }
}
