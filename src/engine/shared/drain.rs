//! Counts open work, so that a shutdown can wait for it, and work without a caller, which has a cap.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::sync::Notify;

use super::quota::{Quota, Reservation};
use crate::engine::types::WorkspaceTag;

pub(crate) struct Drain {
    open: AtomicUsize,
    is_draining: AtomicBool,
    detached: Arc<Quota>,
    deadline: Duration,
    changed: Notify,
}

/// Work that a drain waits for, until this is dropped.
pub(crate) struct OpenWork {
    drain: Arc<Drain>,
    workspace: WorkspaceTag,
}

impl Drain {
    pub(crate) fn new(max_detached: usize, deadline: Duration) -> Arc<Self> {
        Arc::new(Self {
            open: AtomicUsize::new(0),
            is_draining: AtomicBool::new(false),
            detached: Quota::new(max_detached, 0),
            deadline,
            changed: Notify::new(),
        })
    }

    pub(crate) fn open(self: &Arc<Self>, workspace: WorkspaceTag) -> OpenWork {
        self.open.fetch_add(1, SeqCst);
        OpenWork { drain: self.clone(), workspace }
    }

    /// Ask after [`open`](Self::open), so that a drain either sees a claim or stops it.
    pub(crate) fn is_draining(&self) -> bool {
        self.is_draining.load(SeqCst)
    }

    pub(crate) fn is_at_cap(&self, workspace: WorkspaceTag) -> bool {
        self.detached.allowance(workspace).is_used_up()
    }

    pub(crate) fn count_detached(&self, workspace: WorkspaceTag) -> Reservation {
        self.detached.allowance(workspace).force(1)
    }

    pub(crate) async fn wait(&self) {
        self.is_draining.store(true, SeqCst);
        self.changed.notify_waiters();
        self.until(|| self.open.load(SeqCst) == 0).await;
    }

    pub(crate) async fn until_draining(&self) {
        self.until(|| self.is_draining()).await;
    }

    async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }
}

impl OpenWork {
    pub(crate) fn workspace(&self) -> WorkspaceTag {
        self.workspace
    }

    /// Counts the work as having no caller, and says how long it may go on.
    pub(crate) fn detach(&self) -> (Reservation, Duration) {
        (self.drain.count_detached(self.workspace), self.drain.deadline)
    }
}

impl Drop for OpenWork {
    fn drop(&mut self) {
        if self.drain.open.fetch_sub(1, SeqCst) == 1 && self.drain.is_draining() {
            self.drain.changed.notify_waiters();
        }
    }
}
