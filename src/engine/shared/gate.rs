//! Decides whether a request may send its claim, from how the store has been answering.
//!
//! The gate guards against two dangers, and is [`Open`](State::Open) while neither is near.
//!
//! **Overload.** If calls queue for longer than the store timeout, the store works only for callers
//! who have given up. A backlog from a pause of this process or from one slow commit drains by
//! itself, so only a queue that has stood for a while counts, as in CoDel.
//!
//! **Unanswered claims.** Each may have been granted, so it is kept in memory until it is released.
//! In a long outage they must not pile up. A replay needs no claim, so a request then looks its
//! record up first.
//!
//! ```text
//!            a claim queues            the queue stands
//!   Open  ------------------> Queueing ------------------> Shedding
//!    ^  <-------------------------+---------------------------+
//!    |                       the queue is short again
//!    |
//!    | a claim is granted     thousands of claims get no answer
//!    +------------------ Rationing <------------------------------- any state
//!    |                       ^
//!    | any answer            |      over a hundred claims get none,
//!    +------------------ Down, Silent <---------------------------- any state
//!                                   and nor does any other call
//! ```

use std::{sync::Mutex, time::Duration};

use tokio::time::Instant;

use super::counts::Counts;
use crate::{engine::types::WorkspaceTag, lock::lock};

/// A call that waits behind fewer than this has met a slow store, and not a queue.
const SHORT_QUEUE: usize = 64;

/// How many claims in a row may go unanswered while the store answers nothing, and while it answers
/// other calls.
const UNANSWERED_WHILE_DOWN: usize = 128;
const UNANSWERED_WHILE_READABLE: usize = 4096;

/// While claims are rationed, one is allowed this often. Those that go unused add up.
const RATION: Duration = Duration::from_millis(750);

pub(crate) struct Gate {
    store_timeout: Duration,
    inner: Mutex<Inner>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Open,
    /// Claims have begun to wait. None is refused yet.
    Queueing(Measurement),
    /// The queue stands, and may hold `capacity` calls.
    Shedding {
        capacity: usize,
        next: Measurement,
    },
    /// The store can be read, but leaves claims unanswered. A few are sent, to learn of its return.
    Rationing,
    /// The store fails every call.
    Down,
    /// The same, and each call has hung for a long time, so a request gains nothing by waiting.
    Silent,
}

/// What a request may do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Passage {
    Claim,
    /// Look the record up. If it takes a claim after all, ask [`Gate::may_claim`].
    LookFirst,
    Overloaded,
    Silent,
}

/// How a claim has ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ClaimEnd {
    Granted,
    /// The record was there already.
    Found,
    /// The store has no room, and says so.
    Full,
    /// It failed, and may have been granted.
    Unanswered,
}

/// When a call was sent, and behind how many others.
#[derive(Clone, Copy)]
pub(crate) struct Sent {
    pub(crate) at: Instant,
    ahead: usize,
}

/// Counts a call as under way, until this is dropped.
pub(crate) struct UnderWay<'a>(&'a Gate, WorkspaceTag);

struct Inner {
    state: State,
    under_way: usize,
    by_workspace: Counts<WorkspaceTag>,
    /// How long a claim takes without a queue, which no refusal could make shorter.
    min_latency: Duration,
    /// How many claims have gone unanswered since one was granted.
    unanswered: usize,
    next_ration: Instant,
    last_answer: Instant,
    /// When the store last answered after a gap. A claim that was sent before may have waited for a
    /// stall, or for a pause of this process, and not for the queue.
    resumed_at: Instant,
    last_failure: Instant,
    last_grant: Option<Instant>,
}

/// Finds how many calls the store gets through in time, from claims that have queued.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Measurement {
    /// Set by the first claim that counts.
    until: Option<Instant>,
    /// The highest estimate, since a hiccup can only make one too low.
    capacity: usize,
}

impl Gate {
    pub(crate) fn new(store_timeout: Duration) -> Self {
        let now = Instant::now();
        let inner = Inner {
            state: State::Open,
            under_way: 0,
            by_workspace: Counts::new(),
            min_latency: store_timeout,
            unanswered: 0,
            next_ration: now,
            last_answer: now,
            resumed_at: now,
            last_failure: now,
            last_grant: None,
        };
        Self { store_timeout, inner: Mutex::new(inner) }
    }

    pub(crate) fn passage(&self, workspace: WorkspaceTag) -> Passage {
        let inner = &mut *lock(&self.inner);
        match inner.state {
            State::Shedding { .. } if inner.under_way < SHORT_QUEUE => {
                inner.state = State::Open;
                Passage::Claim
            }
            // A workspace may hold as many places as are still free. So one alone fills half of the
            // queue, and the last places go to those that have the fewest.
            State::Shedding { capacity, .. } => {
                let own = inner.by_workspace.get(workspace);
                let free = capacity.saturating_sub(inner.under_way);
                if own < free { Passage::Claim } else { Passage::Overloaded }
            }
            State::Open | State::Queueing(_) => Passage::Claim,
            // If the probes have ended with their runtime, requests must ask for themselves.
            State::Silent if inner.last_failure.elapsed() < 2 * self.store_timeout => {
                Passage::Silent
            }
            State::Rationing | State::Down | State::Silent => Passage::LookFirst,
        }
    }

    /// For a request whose lookup has been answered.
    pub(crate) fn may_claim(&self) -> bool {
        let inner = &mut *lock(&self.inner);
        if inner.unanswered < UNANSWERED_WHILE_READABLE {
            return true;
        }
        let has_ration = inner.next_ration <= Instant::now();
        if has_ration {
            inner.next_ration += RATION;
        }
        has_ration
    }

    pub(crate) fn is_silent(&self) -> bool {
        lock(&self.inner).state == State::Silent
    }

    pub(crate) fn has_granted_since(&self, time: Instant) -> bool {
        lock(&self.inner).last_grant > Some(time)
    }

    pub(crate) fn sending(&self) -> Sent {
        Sent { at: Instant::now(), ahead: lock(&self.inner).under_way }
    }

    pub(crate) fn count(&self, workspace: WorkspaceTag) -> UnderWay<'_> {
        let inner = &mut *lock(&self.inner);
        inner.under_way += 1;
        inner.by_workspace.add(workspace, 1);
        UnderWay(self, workspace)
    }

    /// The store has answered a call of any kind, if only to refuse it.
    pub(crate) fn note_answer(&self) {
        let (inner, now) = (&mut *lock(&self.inner), Instant::now());
        let was_held_up = now - inner.last_answer > self.interval();
        inner.last_answer = now;
        if was_held_up {
            inner.resumed_at = now;
        }
        match &mut inner.state {
            State::Down | State::Silent if inner.unanswered >= UNANSWERED_WHILE_READABLE => {
                inner.state = State::Rationing;
            }
            State::Down | State::Silent => inner.state = State::Open,
            State::Queueing(next) | State::Shedding { next, .. } if was_held_up => {
                *next = Measurement::default();
            }
            _ => {}
        }
    }

    /// A call of any kind has failed. Returns whether that has made the gate silent.
    pub(crate) fn note_failure(&self, sent_at: Instant) -> bool {
        let (inner, now) = (&mut *lock(&self.inner), Instant::now());
        inner.last_failure = now;
        if inner.unanswered < UNANSWERED_WHILE_DOWN || inner.last_answer > sent_at {
            return false;
        }
        let has_hung = now - sent_at >= self.store_timeout / 2;
        let is_silent = has_hung && now - inner.last_answer >= 2 * self.store_timeout;
        let state = if is_silent { State::Silent } else { State::Down };
        std::mem::replace(&mut inner.state, state) != state && is_silent
    }

    pub(crate) fn note_claim(&self, sent: Sent, end: ClaimEnd) {
        let (inner, now) = (&mut *lock(&self.inner), Instant::now());
        match end {
            ClaimEnd::Granted => {
                (inner.unanswered, inner.last_grant) = (0, Some(now));
                inner.state = self.after_wait(inner, sent, now);
            }
            // Some stores give a replay ahead of their queue, so it counts only while nothing else does.
            ClaimEnd::Found => {
                let has_grants = inner.last_grant.is_some_and(|at| now - at < self.interval());
                if !has_grants && inner.state != State::Rationing {
                    inner.state = self.after_wait(inner, sent, now);
                }
            }
            ClaimEnd::Full => {
                inner.unanswered = 0;
                if inner.state == State::Rationing {
                    inner.state = State::Open;
                }
            }
            ClaimEnd::Unanswered => {
                inner.unanswered += 1;
                if inner.unanswered == UNANSWERED_WHILE_READABLE {
                    inner.next_ration = now;
                    if !matches!(inner.state, State::Down | State::Silent) {
                        inner.state = State::Rationing;
                    }
                }
            }
        }
    }

    /// The state after a claim has been answered.
    fn after_wait(&self, inner: &mut Inner, sent: Sent, now: Instant) -> State {
        let waited = now - sent.at;
        // A wait behind a short queue is the store's own latency, which can rise as well as fall.
        let ceiling = if sent.ahead < SHORT_QUEUE { self.store_timeout } else { inner.min_latency };
        inner.min_latency = waited.min(ceiling);
        let spare = self.store_timeout - inner.min_latency;
        if sent.ahead < SHORT_QUEUE || waited - inner.min_latency <= spare / 30 {
            return State::Open;
        }
        let mut state = inner.state;
        let (State::Queueing(measurement) | State::Shedding { next: measurement, .. }) = &mut state
        else {
            return State::Queueing(Measurement::default());
        };
        if sent.at < inner.resumed_at {
            return state;
        }
        // The store got through `ahead` calls in `waited`. A full queue leaves a third of the
        // spare time unused: the estimate may be too high, and renewals are not counted.
        let longest_wait = self.store_timeout - spare / 3;
        let estimate = sent.ahead as f64 * longest_wait.div_duration_f64(waited);
        let capacity = measurement.capacity.max(estimate as usize);
        measurement.capacity = capacity;
        if now < *measurement.until.get_or_insert(now + self.interval()) {
            return state;
        }
        State::Shedding { capacity, next: Measurement::default() }
    }

    /// How long a queue must stand. If the store answers nothing for as long, it or we were held up.
    fn interval(&self) -> Duration {
        self.store_timeout / 10
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        let inner = &mut *lock(&self.0.inner);
        inner.under_way -= 1;
        inner.by_workspace.subtract(self.1, 1);
    }
}
