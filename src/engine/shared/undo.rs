//! Releases claims that the store may have granted, but whose handlers never started.
//!
//! None is given up while its record could last. What bounds their memory is that no more are sent
//! while the store is down.

use std::{
    collections::HashMap,
    pin::pin,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    runtime::Handle,
    sync::Semaphore,
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};

use super::{drain::OpenWork, timed_store::TimedStore};
use crate::{
    engine::types::{Backoff, Settings, telemetry},
    lock::lock,
    store::{Claim, RecordId, StoreErrorKind},
};

/// How many claims may wait for a store that is down.
const ROOM_WHILE_DOWN: usize = 128;

/// After so many unanswered claims in a row, a store that does answer releases gets one a second.
const LONGEST_STREAK: usize = 4096;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

const RELEASES_AT_ONCE: usize = 256;

/// Another instance may take a lapsed claim over, so the store's return must be noticed soon.
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// For how many store timeouts a drain waits for a claim that may still be on its way.
const TIMEOUTS_IN_TRANSIT: u32 = 3;

pub(crate) struct Undo {
    store: TimedStore,
    deadline: Duration,
    state: Mutex<State>,
    releases: Semaphore,
    /// While releases fail they take turns, each with the pause after it.
    turn: tokio::sync::Mutex<Backoff>,
}

#[derive(Default)]
struct State {
    claims: usize,
    /// The records that may hold something which never ran, each with a count of [`NoTakeover`].
    unsettled: HashMap<RecordId, usize, foldhash::fast::RandomState>,
    /// How many calls the store has answered, and how many claims it has granted.
    answers: u64,
    grants: u64,
    /// How many claims have gone unanswered since one was granted, and when the latest was sent.
    streak: usize,
    latest: Option<Instant>,
    has_failed: bool,
    /// It has answered nothing since a release was sent that then failed.
    is_down: bool,
    is_pausing: bool,
}

/// Whether a claim could be accounted for, if it got no answer.
pub(crate) enum Room {
    Yes,
    /// The store was down, and nobody is asking it at present.
    IfStoreAnswers,
    No,
}

/// Keeps this engine from taking a record over, while what lapsed there may never have run.
pub(crate) struct NoTakeover {
    undo: Arc<Undo>,
    id: RecordId,
}

struct Counted(Arc<Undo>);

impl Undo {
    pub(crate) fn new(store: TimedStore, settings: &Settings) -> Arc<Self> {
        let turn = Backoff::up_to(LONGEST_PAUSE.min(settings.lease / 4)).into();
        let releases = Semaphore::new(RELEASES_AT_ONCE);
        Arc::new(Self {
            store,
            deadline: settings.detached_deadline,
            state: Mutex::default(),
            releases,
            turn,
        })
    }

    pub(crate) fn room(&self) -> Room {
        let mut state = lock(&self.state);
        if state.is_down && state.claims >= ROOM_WHILE_DOWN {
            return if state.is_pausing { Room::IfStoreAnswers } else { Room::No };
        }
        if state.streak >= LONGEST_STREAK {
            if state.latest.is_some_and(|at| at.elapsed() < PROBE_INTERVAL) {
                return Room::No;
            }
            state.latest = Some(Instant::now());
        }
        Room::Yes
    }

    pub(crate) fn note_answer(&self, is_grant: bool) {
        let mut state = lock(&self.state);
        (state.answers, state.is_down) = (state.answers + 1, false);
        if is_grant {
            (state.grants, state.streak) = (state.grants + 1, 0);
        }
    }

    pub(crate) fn forbids_takeover(&self, id: &RecordId) -> bool {
        lock(&self.state).unsettled.contains_key(id)
    }

    pub(crate) fn forbid_takeover(self: &Arc<Self>, id: RecordId) -> NoTakeover {
        *lock(&self.state).unsettled.entry(id).or_default() += 1;
        NoTakeover { undo: self.clone(), id }
    }

    /// `work` holds up a drain, for a lease from `sent_at` at most.
    pub(crate) fn push(self: &Arc<Self>, claim: Claim, sent_at: Instant, work: OpenWork) {
        let Ok(runtime) = Handle::try_current() else { return telemetry::gave_up(claim.id()) };
        let grants = {
            let mut state = lock(&self.state);
            (state.claims, state.streak) = (state.claims + 1, state.streak + 1);
            state.latest = state.latest.max(Some(sent_at));
            state.grants
        };
        let (counted, unsettled) = (Counted(self.clone()), self.forbid_takeover(*claim.id()));
        runtime.spawn(async move {
            let (undo, mut work) = (&counted.0, Some(work));
            let lease_end = sent_at + claim.lease();
            let lifetime = claim.tracked_for().unwrap_or(claim.ttl());
            let first = holding(&mut work, lease_end, undo.release(&claim));
            let Ok(is_gone) = timeout(lifetime.max(claim.lease()), first).await else { return };
            drop(unsettled);
            if !is_gone && undo.store.has_leases() {
                let in_transit = sent_at + undo.store.timeout() * TIMEOUTS_IN_TRANSIT;
                let watch =
                    holding(&mut work, in_transit.min(lease_end), undo.watch(&claim, grants));
                let _ = timeout(lifetime.max(2 * claim.lease()), watch).await;
            }
        });
    }

    /// A claim can land after its release: from a connection that the stall held up, or from a commit
    /// that waits for a standby. So the release is repeated, often enough that the claim cannot lapse,
    /// until the store has been granting others for two leases or nobody has asked it for long.
    async fn watch(&self, claim: &Claim, grants: u64) {
        let (mut pause, mut until) = (self.store.timeout() / 5, None);
        loop {
            {
                let state = lock(&self.state);
                let is_idle = state.latest.is_some_and(|at| at.elapsed() >= self.deadline);
                if state.grants > grants || is_idle {
                    until.get_or_insert(Instant::now() + 2 * claim.lease());
                }
            }
            if until.is_some_and(|until| Instant::now() >= until) {
                return;
            }
            sleep(pause).await;
            if self.release(claim).await {
                return;
            }
            pause = (2 * pause).min(claim.lease() / 2);
        }
    }

    /// Tries until the store answers. Returns whether that settled the claim for good.
    async fn release(&self, claim: &Claim) -> bool {
        loop {
            let _permit = self.releases.acquire().await;
            let has_failed = || lock(&self.state).has_failed;
            let turn = if has_failed() { Some(self.turn.lock().await) } else { None };
            let mut turn = turn.filter(|_| has_failed());
            let (answers, sent_at) = (lock(&self.state).answers, Instant::now());
            // Boxed, so that the many tasks which only wait are small.
            let is_gone = match Box::pin(self.store.release(claim)).await {
                Ok(receipt) => Some(receipt.applied()),
                Err(error) => (error.kind() == StoreErrorKind::Unreadable).then_some(true),
            };
            if let Some(is_gone) = is_gone {
                lock(&self.state).has_failed = false;
                self.note_answer(false);
                turn.iter_mut().for_each(|backoff| backoff.reset());
                return is_gone;
            }
            let resume_at = turn.as_mut().map(|backoff| sent_at + backoff.pause());
            let resume_at = resume_at.filter(|at| *at > Instant::now());
            {
                let mut state = lock(&self.state);
                (state.has_failed, state.is_down) = (true, state.answers == answers);
                state.is_pausing |= resume_at.is_some();
            }
            if let Some(resume_at) = resume_at {
                sleep_until(resume_at).await;
                lock(&self.state).is_pausing = false;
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
        let unsettled = &mut lock(&self.undo.state).unsettled;
        match unsettled.get_mut(&self.id) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = unsettled.remove(&self.id),
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        lock(&self.0.state).claims -= 1;
    }
}
