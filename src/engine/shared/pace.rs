//! Keeps claims from queuing for longer than the store can answer them.
//!
//! A claim that was granted after `t`, with `n` calls under way as it was sent, shows that the store
//! gets through `n` in `t`. Claims are refused while more calls are under way than it gets through in a
//! third of the timeout, not counting the way there and back. A claim that times out is no evidence: a
//! stall or one sick server causes that, and not a queue.

use std::{sync::Mutex, time::Duration};

use tokio::time::Instant;

use crate::lock::lock;

/// So many are always let through, so that the store is never idle.
const LEAST: usize = 16;

pub(crate) struct Pace {
    store_timeout: Duration,
    state: Mutex<State>,
}

struct State {
    /// The shortest wait so far, which no refusal could have made shorter.
    distance: Duration,
    /// How many calls may be under way, and until when that holds.
    limit: Option<(usize, Instant)>,
}

impl Pace {
    pub(crate) fn new(store_timeout: Duration) -> Self {
        Self { store_timeout, state: Mutex::new(State { distance: store_timeout, limit: None }) }
    }

    pub(crate) fn allows(&self, under_way: usize) -> bool {
        let limit = lock(&self.state).limit;
        limit.is_none_or(|(limit, until)| under_way < limit || Instant::now() >= until)
    }

    pub(crate) fn note_granted(&self, under_way: usize, waited: Duration) {
        let State { distance, limit } = &mut *lock(&self.state);
        *distance = waited.min(*distance);
        let longest_queue = (self.store_timeout - *distance) / 3;
        // A short queue says nothing of how much more the store could take, and nor does a hiccup.
        let has_queued = under_way > 0 && waited - *distance > longest_queue / 3;
        *limit = has_queued.then(|| {
            let longest_wait = *distance + longest_queue;
            let limit = under_way as f64 * longest_wait.div_duration_f64(waited);
            (LEAST.max(limit as usize), Instant::now() + longest_wait)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_a_claim_that_waited_behind_others_sets_a_limit() {
        let pace = Pace::new(Duration::from_secs(5));
        pace.note_granted(0, Duration::from_millis(1));
        pace.note_granted(0, Duration::from_secs(1));
        assert!(pace.allows(1000));
        pace.note_granted(100, Duration::from_secs(1));
        assert!(pace.allows(160) && !pace.allows(170));
    }
}
