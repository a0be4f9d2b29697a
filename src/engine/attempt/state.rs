//! All that changes while an attempt runs.
//!
//! The handler, its tasks, the renewer and the run all change it, under one lock. So when a task
//! marks an effect just as the run ends, either the verdict sees the mark, or the task sees that
//! the claim is gone.
//!
//! ```text
//!                 close, begin_commit             end, if the key is not used up
//! Phase    Open ----------------------> Closed ---------------------------------> GivenUp
//!
//!                 renew                            lose
//! Lease    Until ------> Until (later) ---------------------> Lost <------ Endless
//!
//!                 mark_effect
//! Effect   None <-------------> Marked
//!                 clear_effect
//!
//!                 begin_commit         expect_commit                finish_commit
//! Commit   None ---------------> Begun ---------------> Expected ----------------> Done
//!                                  +-----------------------------------------------^
//! ```

use std::{hash::BuildHasher, sync::Arc, time::Duration};

use tokio::{sync::Notify, time::Instant};

use super::step_log::LazyStepLog;
use crate::{
    engine::types::{Facts, Verdict, WorkspaceTag},
    format::{Progress, StoredResponse},
    store::MAX_DURATION,
};

pub(crate) struct State {
    phase: Phase,
    lease: Lease,
    effect: Effect,
    commit: Commit,
    has_caller_left: bool,
    rare: Option<Box<Rare>>,
    pub(crate) steps: LazyStepLog,
}

/// What few attempts need.
#[derive(Default)]
pub(crate) struct Rare {
    /// Whose share the record takes, if that is not its whole workspace's.
    pub(crate) tenant: Option<WorkspaceTag>,
    /// The size of the response that the handler's own transaction writes.
    pub(crate) committed_bytes: usize,
    keep_for: Duration,
    caller_left: Arc<Notify>,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Phase {
    Open,
    /// The claim's last write has begun, so no step may.
    Closed,
    /// The attempt has ended without using up its key, so another may start.
    GivenUp,
}

#[derive(Clone, Copy, PartialEq)]
enum Lease {
    /// The store has no leases, or there is no claim.
    Endless,
    /// The claim holds until then at least. If that has passed, a renewal can still save it.
    Until(Instant),
    /// The store has said that the claim is no longer ours.
    Lost,
}

/// The handler's own mark. The steps keep account of their effects themselves.
#[derive(Clone, Copy, PartialEq)]
enum Effect {
    None,
    Marked,
}

/// What is known of a record that the handler writes in its own transaction.
#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(any(feature = "postgres-core", feature = "sqlite")), expect(dead_code))]
pub(crate) enum Commit {
    None,
    Begun,
    /// The record with this hash is written, but its transaction may yet be rolled back.
    Expected([u8; 8]),
    Done,
}

impl Commit {
    pub(crate) fn of(record: &StoredResponse) -> Self {
        Self::Expected(
            foldhash::quality::FixedState::default().hash_one(record.as_bytes()).to_ne_bytes(),
        )
    }

    pub(crate) fn is_unconfirmed(self) -> bool {
        matches!(self, Self::Expected(_))
    }
}

impl State {
    pub(super) fn new(lease_end: Option<Instant>, progress: Progress) -> Self {
        Self {
            phase: Phase::Open,
            lease: lease_end.map_or(Lease::Endless, Lease::Until),
            effect: Effect::None,
            commit: Commit::None,
            has_caller_left: false,
            rare: None,
            steps: LazyStepLog::resuming(progress),
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.phase == Phase::Open
    }

    pub(crate) fn close(&mut self) {
        if self.is_open() {
            self.phase = Phase::Closed;
        }
    }

    pub(crate) fn end(&mut self, verdict: Verdict) {
        self.close();
        if matches!(verdict, Verdict::Free | Verdict::Lapse(_)) {
            self.phase = Phase::GivenUp;
            // A task may be about to call a `step_once`'s closure. Now it will not.
            self.steps.withdraw_start();
            self.steps.note_failed_step();
        }
    }

    /// Whether another attempt may be running.
    pub(super) fn is_lease_lost(&self) -> bool {
        match self.lease {
            _ if self.phase == Phase::GivenUp => true,
            Lease::Endless => false,
            Lease::Until(end) => end <= Instant::now(),
            Lease::Lost => true,
        }
    }

    pub(super) fn renew(&mut self, until: Instant) {
        if let Lease::Until(end) = &mut self.lease {
            *end = until.max(*end);
        }
    }

    /// Returns whether this is news.
    pub(super) fn lose(&mut self) -> bool {
        std::mem::replace(&mut self.lease, Lease::Lost) != Lease::Lost
    }

    pub(super) fn mark_effect(&mut self) {
        self.effect = Effect::Marked;
    }

    pub(super) fn clear_effect(&mut self) {
        self.effect = Effect::None;
    }

    pub(crate) fn has_effect(&self) -> bool {
        self.effect == Effect::Marked || self.steps.has_effect()
    }

    pub(crate) fn rare(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    /// The tenant, and the bytes that the attempt has saved apart from a response that the engine writes.
    pub(super) fn saved(&self) -> (Option<WorkspaceTag>, usize) {
        let rare = self.rare.as_deref();
        let committed =
            rare.filter(|_| self.commit == Commit::Done).map_or(0, |it| it.committed_bytes);
        (rare.and_then(|rare| rare.tenant), committed + self.steps.new_bytes())
    }

    pub(super) fn keep_for(&mut self, duration: Duration) {
        self.steps.raise_ttl(duration.min(MAX_DURATION));
        let rare = self.rare();
        rare.keep_for = duration.max(rare.keep_for);
    }

    pub(super) fn kept_for(&self) -> Option<Duration> {
        self.rare.as_ref().map(|rare| rare.keep_for).filter(|it| !it.is_zero())
    }

    pub(crate) fn note_caller_left(&mut self) {
        self.has_caller_left = true;
        self.rare.iter().for_each(|rare| rare.caller_left.notify_waiters());
    }

    /// Resolves when the caller leaves. `None` if it has.
    pub(super) fn until_caller_leaves(&mut self) -> Option<impl Future<Output = ()> + use<>> {
        let is_there = !self.has_caller_left;
        is_there.then(|| self.rare().caller_left.clone().notified_owned())
    }

    pub(crate) fn commit(&self) -> Commit {
        self.commit
    }

    #[cfg(any(feature = "postgres-core", feature = "sqlite"))]
    pub(crate) fn begin_commit(&mut self) {
        self.close();
        if self.commit == Commit::None {
            self.commit = Commit::Begun;
        }
    }

    /// The handler writes `record` in a transaction whose end we will not see. From here on only
    /// that transaction may finish the record.
    #[cfg(any(feature = "postgres-core", feature = "sqlite"))]
    pub(crate) fn expect_commit(&mut self, record: &StoredResponse) {
        if self.commit != Commit::Done {
            self.commit = Commit::of(record);
        }
    }

    pub(crate) fn finish_commit(&mut self) {
        self.commit = Commit::Done;
    }

    /// The state's share of what the verdict goes by.
    pub(super) fn facts(&self) -> Facts {
        Facts {
            has_effect: self.has_effect(),
            has_new_step: self.steps.has_new_step(),
            has_failed_step: self.steps.is_stopped_in_step(),
            has_unresolved_step: self.steps.is_unresolved(),
            is_unconfirmed: self.commit.is_unconfirmed(),
            ..Facts::default()
        }
    }
}
