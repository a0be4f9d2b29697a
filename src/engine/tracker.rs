//! Counts open work for the drain, and work without a caller for the cap.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::sync::Notify;

use super::quota::{Quota, Reservation, WorkspaceTag};

pub(super) struct Tracker {
    open: AtomicUsize,
    is_draining: AtomicBool,
    detached: Arc<Quota>,
    deadline: Duration,
    idle: Notify,
}

/// Work that a drain waits for, until this is dropped.
pub(super) struct OpenWork {
    tracker: Arc<Tracker>,
    workspace: WorkspaceTag,
}

impl Tracker {
    pub(super) fn new(max_detached: usize, deadline: Duration) -> Arc<Self> {
        Arc::new(Self {
            open: AtomicUsize::new(0),
            is_draining: AtomicBool::new(false),
            detached: Quota::new(max_detached, 0),
            deadline,
            idle: Notify::new(),
        })
    }

    pub(super) fn open(self: &Arc<Self>, workspace: WorkspaceTag) -> OpenWork {
        self.open.fetch_add(1, SeqCst);
        OpenWork { tracker: self.clone(), workspace }
    }

    /// Ask after [`open`](Self::open), so that a drain either sees a claim or stops it.
    pub(super) fn is_draining(&self) -> bool {
        self.is_draining.load(SeqCst)
    }

    pub(super) fn is_at_cap(&self, workspace: WorkspaceTag) -> bool {
        self.detached.allowance(workspace).is_used_up()
    }

    pub(super) fn count_detached(&self, workspace: WorkspaceTag) -> Reservation {
        self.detached.allowance(workspace).force(1)
    }

    pub(super) async fn drain(&self) {
        self.is_draining.store(true, SeqCst);
        loop {
            let idle = self.idle.notified();
            if self.open.load(SeqCst) == 0 {
                return;
            }
            idle.await;
        }
    }
}

impl OpenWork {
    /// Counts the work as having no caller, and says how long it may go on.
    pub(super) fn detach(&self) -> (Reservation, Duration) {
        (self.tracker.count_detached(self.workspace), self.tracker.deadline)
    }
}

impl Drop for OpenWork {
    fn drop(&mut self) {
        if self.tracker.open.fetch_sub(1, SeqCst) == 1 && self.tracker.is_draining() {
            self.tracker.idle.notify_waiters();
        }
    }
}
