//! Decides whether a request may send its claim, from how the store has been answering.
//!
//! The gate guards against two dangers. A stall in a flood brings both at once, so its state has a
//! part for each, and a request must pass the two.
//!
//! **Overload.** If calls queue for longer than the store timeout, the store works only for callers
//! who have given up. A backlog from a pause of this process or from one slow commit drains by
//! itself, so only a queue that has stood for a while counts, as in CoDel.
//!
//! ```text
//!            a call queues             the queue stands
//!   Light ------------------> Queueing ------------------> Shedding
//!     ^  <------------------------+---------------------------+
//!                            the queue is short again
//! ```
//!
//! **Unanswered claims.** Each may have been granted, so it is kept in memory until it is released.
//! In a long outage they must not pile up. A replay needs no claim, so a request then looks its
//! record up first.
//!
//! ```text
//!       thousands of claims get no answer
//!   Up -----------------------------------> Rationing
//!    ^ <-----------------------------------  ^
//!    |         a claim is granted            |
//!    |                                       |      over a hundred claims get none,
//!    +------------- Down, Silent ------------+  <-- and nor does any other call
//!      any answer                any answer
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
enum Load {
    Light,
    /// Calls have begun to wait. None is refused yet.
    Queueing(Measurement),
    /// The queue stands, and may hold `capacity` calls.
    Shedding {
        capacity: usize,
        next: Measurement,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Reach {
    Up,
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
    load: Load,
    reach: Reach,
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
    last_failure: Option<Instant>,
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
            load: Load::Light,
            reach: Reach::Up,
            under_way: 0,
            by_workspace: Counts::new(),
            min_latency: store_timeout,
            unanswered: 0,
            next_ration: now,
            last_answer: now,
            resumed_at: now,
            last_failure: None,
            last_grant: None,
        };
        Self { store_timeout, inner: Mutex::new(inner) }
    }

    pub(crate) fn passage(&self, workspace: WorkspaceTag) -> Passage {
        let inner = &mut *lock(&self.inner);
        match inner.load {
            Load::Shedding { .. } if inner.under_way < SHORT_QUEUE => {
                inner.load = self.after_short_queue(inner);
            }
            // A workspace may hold as many places as are still free. So one alone fills half of the
            // queue, and the last places go to those that have the fewest.
            Load::Shedding { capacity, .. } => {
                if inner.by_workspace.get(workspace) >= capacity.saturating_sub(inner.under_way) {
                    return Passage::Overloaded;
                }
            }
            Load::Light | Load::Queueing(_) => {}
        }
        match inner.reach {
            Reach::Up => Passage::Claim,
            // If the probes have ended with their runtime, requests must ask for themselves.
            Reach::Silent if inner.has_failed_within(2 * self.store_timeout) => Passage::Silent,
            Reach::Rationing | Reach::Down | Reach::Silent => Passage::LookFirst,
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
        lock(&self.inner).reach == Reach::Silent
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
            if let Load::Queueing(next) | Load::Shedding { next, .. } = &mut inner.load {
                *next = Measurement::default();
            }
        }
        let is_rationing = inner.unanswered >= UNANSWERED_WHILE_READABLE;
        inner.reach = if is_rationing { Reach::Rationing } else { Reach::Up };
    }

    /// A call of any kind has failed. Returns whether that has made the gate silent.
    pub(crate) fn note_failure(&self, sent_at: Instant) -> bool {
        let (inner, now) = (&mut *lock(&self.inner), Instant::now());
        inner.last_failure = Some(now);
        if inner.unanswered < UNANSWERED_WHILE_DOWN || inner.last_answer > sent_at {
            return false;
        }
        let has_hung = now - sent_at >= self.store_timeout / 2;
        let is_silent = has_hung && now - inner.last_answer >= 2 * self.store_timeout;
        let reach = if is_silent { Reach::Silent } else { Reach::Down };
        std::mem::replace(&mut inner.reach, reach) != reach && is_silent
    }

    /// A lookup that went in a claim's place has been answered. It can show that a queue stands, but a
    /// store does more lookups than claims, so it must not raise a capacity that is known.
    pub(crate) fn note_lookup(&self, sent: Sent) {
        let inner = &mut *lock(&self.inner);
        if !matches!(inner.load, Load::Shedding { .. }) {
            inner.load = self.after_wait(inner, sent, Instant::now());
        }
    }

    pub(crate) fn note_claim(&self, sent: Sent, end: ClaimEnd) {
        let (inner, now) = (&mut *lock(&self.inner), Instant::now());
        match end {
            ClaimEnd::Granted => {
                (inner.unanswered, inner.reach, inner.last_grant) = (0, Reach::Up, Some(now));
                inner.load = self.after_wait(inner, sent, now);
            }
            // Some stores give a replay ahead of their queue, so it counts only while nothing else does.
            ClaimEnd::Found => {
                if inner.last_grant.is_none_or(|at| now - at >= self.interval()) {
                    inner.load = self.after_wait(inner, sent, now);
                }
            }
            ClaimEnd::Full => (inner.unanswered, inner.reach) = (0, Reach::Up),
            ClaimEnd::Unanswered => {
                inner.unanswered += 1;
                if inner.unanswered == UNANSWERED_WHILE_READABLE {
                    inner.next_ration = now;
                    if inner.reach == Reach::Up {
                        inner.reach = Reach::Rationing;
                    }
                }
            }
        }
    }

    /// The load after a call has been answered.
    fn after_wait(&self, inner: &mut Inner, sent: Sent, now: Instant) -> Load {
        let waited = now - sent.at;
        // A wait behind a short queue is the store's own latency, which can rise as well as fall.
        let ceiling = if sent.ahead < SHORT_QUEUE { self.store_timeout } else { inner.min_latency };
        inner.min_latency = waited.min(ceiling);
        let spare = self.store_timeout - inner.min_latency;
        if sent.ahead < SHORT_QUEUE || waited - inner.min_latency <= spare / 30 {
            return self.after_short_queue(inner);
        }
        let mut load = inner.load;
        let (Load::Queueing(measurement) | Load::Shedding { next: measurement, .. }) = &mut load
        else {
            return Load::Queueing(Measurement::default());
        };
        // The store got through `ahead` calls in `served`. A full queue leaves a third of the
        // spare time unused: the estimate may be too high, and renewals are not counted.
        let served = now - sent.at.max(inner.resumed_at);
        let longest_wait = self.store_timeout - spare / 3;
        let estimate = (sent.ahead as f64 * longest_wait.div_duration_f64(served)) as usize;
        let was_held_up = sent.at < inner.resumed_at;
        // The first answers after a pause had only been waiting to be read.
        if was_held_up && served < self.interval() / 2 {
            return load;
        }
        let capacity = measurement.capacity.max(estimate);
        measurement.capacity = capacity;
        if was_held_up {
            // A stall's backlog is left to drain, unless it is so long that later calls would time
            // out. None of them could then be measured.
            if served < self.interval() || inner.under_way <= capacity {
                return load;
            }
        } else if now < *measurement.until.get_or_insert(now + self.interval()) {
            return load;
        }
        // A queue of other calls, which a claim gets past, makes an estimate far too high.
        let ceiling = match load {
            Load::Shedding { capacity: known, .. } => known.saturating_add(known / 8 + SHORT_QUEUE),
            _ => capacity,
        };
        Load::Shedding { capacity: capacity.min(ceiling), next: Measurement::default() }
    }

    /// A queue is also short when its calls have just timed out, and the flood is then no less.
    fn after_short_queue(&self, inner: &Inner) -> Load {
        let has_timed_out = || {
            inner.unanswered >= UNANSWERED_WHILE_DOWN && inner.has_failed_within(self.store_timeout)
        };
        match inner.load {
            Load::Shedding { .. } if has_timed_out() => inner.load,
            _ => Load::Light,
        }
    }

    /// How long a queue must stand. If the store answers nothing for as long, it or we were held up.
    fn interval(&self) -> Duration {
        self.store_timeout / 10
    }
}

impl Inner {
    fn has_failed_within(&self, time: Duration) -> bool {
        self.last_failure.is_some_and(|at| at.elapsed() < time)
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        let inner = &mut *lock(&self.0.inner);
        inner.under_way -= 1;
        inner.by_workspace.subtract(self.1, 1);
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    const TENTH: Duration = Duration::from_millis(100);

    fn loud() -> WorkspaceTag {
        WorkspaceTag::of(b"loud")
    }

    fn near_store() -> Gate {
        let gate = Gate::new(50 * TENTH);
        gate.note_claim(gate.sending(), ClaimEnd::Granted);
        gate
    }

    /// Sends calls until the gate refuses one, or `most` are under way.
    fn flood(gate: &Gate, most: usize) -> Vec<UnderWay<'_>> {
        let admit = |_| (gate.passage(loud()) != Passage::Overloaded).then(|| gate.count(loud()));
        (0..most).map_while(admit).collect()
    }

    async fn answer_for(gate: &Gate, tenths: u32, mut answered: impl FnMut()) {
        for _ in 0..tenths {
            advance(TENTH).await;
            gate.note_answer();
            answered();
        }
    }

    /// A gate that has found a capacity of about 3,300 calls, with a queue of 1,000.
    async fn shedding(gate: &Gate) -> Vec<UnderWay<'_>> {
        let queue = flood(gate, 1000);
        let sent = gate.sending();
        answer_for(gate, 8, || ()).await;
        answer_for(gate, 7, || gate.note_claim(sent, ClaimEnd::Granted)).await;
        assert!((600..800).contains(&flood(gate, 9000).len()));
        queue
    }

    #[tokio::test(start_paused = true)]
    async fn a_queue_that_has_timed_out_is_not_taken_for_the_end_of_a_flood() {
        let gate = near_store();
        let queue = shedding(&gate).await;
        for _call in queue {
            gate.note_failure(Instant::now());
            gate.note_claim(gate.sending(), ClaimEnd::Unanswered);
        }
        assert!((1600..1800).contains(&flood(&gate, 9000).len()));

        advance(50 * TENTH).await;
        assert_eq!(flood(&gate, 9000).len(), 9000);
    }

    #[tokio::test(start_paused = true)]
    async fn a_claim_that_gets_past_the_queue_raises_the_capacity_only_a_little() {
        let gate = near_store();
        let _queue = shedding(&gate).await;
        let sent = gate.sending();
        answer_for(&gate, 1, || ()).await;
        answer_for(&gate, 6, || gate.note_claim(sent, ClaimEnd::Granted)).await;
        assert!((800..1000).contains(&flood(&gate, 9000).len()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalls_backlog_is_shed_only_if_later_calls_would_time_out() {
        for (backlog, is_shed) in [(1500, false), (6000, true)] {
            for note in
                [Gate::note_lookup, |gate: &Gate, sent| gate.note_claim(sent, ClaimEnd::Granted)]
            {
                let gate = near_store();
                // The store takes over a quarter of a second for these.
                let first = flood(&gate, 500);
                let (sent, _rest) = (gate.sending(), flood(&gate, backlog));
                advance(30 * TENTH).await;
                drop(first);
                answer_for(&gate, 6, || note(&gate, sent)).await;
                assert_eq!(gate.passage(loud()) == Passage::Overloaded, is_shed, "{backlog}");
            }
        }
    }
}
