use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use std::time::Duration;

use tokio::sync::Notify;

use crate::{
    lanes::{Lane, Lanes},
    profile::Rejection,
};

/// Counts open claims for the drain, and work without a caller for the cap.
pub(crate) struct Tracker {
    open: Lanes<AtomicUsize>,
    detached: AtomicUsize,
    max_detached: usize,
    /// How long work may go on after its caller has left.
    pub(super) deadline: Duration,
    is_draining: AtomicBool,
    idle: Notify,
}

/// One piece of work without a caller.
pub(super) struct Detached(Arc<Tracker>);

impl Tracker {
    pub(crate) fn new(max_detached: usize, deadline: Duration) -> Self {
        Self {
            open: Lanes::default(),
            detached: AtomicUsize::new(0),
            max_detached,
            deadline,
            is_draining: AtomicBool::new(false),
            idle: Notify::new(),
        }
    }

    #[inline]
    pub(super) fn open(&self, lane: Lane) {
        self.open[lane].fetch_add(1, SeqCst);
    }

    #[inline]
    pub(super) fn close(&self, lane: Lane) {
        if self.open[lane].fetch_sub(1, SeqCst) == 1 && self.is_draining.load(SeqCst) {
            self.idle.notify_waiters();
        }
    }

    /// Asked after [`open`](Self::open), so that a drain either sees the claim or stops it.
    #[inline]
    pub(super) fn refusal(&self) -> Option<fn() -> Rejection> {
        if self.is_draining.load(SeqCst) {
            Some(Rejection::draining)
        } else if self.detached.load(SeqCst) >= self.max_detached {
            Some(Rejection::too_much_detached)
        } else {
            None
        }
    }

    pub(super) fn detach(self: &Arc<Self>) -> Detached {
        self.detached.fetch_add(1, SeqCst);
        Detached(self.clone())
    }

    pub(crate) async fn drain(&self) {
        self.is_draining.store(true, SeqCst);
        loop {
            let idle = self.idle.notified();
            if self.open.iter().all(|open| open.load(SeqCst) == 0) {
                return;
            }
            idle.await;
        }
    }
}

impl Drop for Detached {
    fn drop(&mut self) {
        self.0.detached.fetch_sub(1, SeqCst);
    }
}
