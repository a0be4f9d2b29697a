//! Whether a request's caller is still there.

use std::sync::{
    Arc, OnceLock, Weak,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use crate::engine::{
    shared::{Drain, OpenWork},
    types::WorkspaceTag,
};

/// What a [`Detachable`](super::Detachable) future and the work inside it know of each other.
///
/// Only such a future makes one, and no claim is sent without one. So all work under a claim
/// outlives its caller, and a drain waits until its last `Caller` is dropped.
#[derive(Clone)]
pub(crate) struct Caller(Arc<Shared>);

struct Shared {
    /// Set before the first claim is sent.
    work: OnceLock<OpenWork>,
    has_left: AtomicBool,
    is_out_of_time: AtomicBool,
    /// A detachable future further out, which is told of claims too.
    shield: Option<Caller>,
}

/// Leads from a request to the shield around it. A copy that middleware keeps holds up no drain.
#[derive(Clone)]
pub(crate) struct Shielded(Weak<Shared>);

impl Caller {
    pub(crate) fn new(shield: Option<Shielded>) -> Self {
        Self(Arc::new(Shared {
            work: OnceLock::new(),
            has_left: AtomicBool::new(false),
            is_out_of_time: AtomicBool::new(false),
            shield: shield.and_then(|shield| shield.0.upgrade()).map(Self),
        }))
    }

    pub(crate) fn as_shield(&self) -> Shielded {
        Shielded(Arc::downgrade(&self.0))
    }

    /// From here on the work goes on without its caller.
    pub(crate) fn open_work(&self, drain: &Arc<Drain>, workspace: WorkspaceTag) {
        for shared in self.with_shields() {
            shared.work.get_or_init(|| drain.open(workspace));
        }
    }

    pub(crate) fn has_left(&self) -> bool {
        self.with_shields().any(|shared| shared.has_left.load(SeqCst))
    }

    /// Notes that the caller has left. Returns the work, if it must go on.
    pub(crate) fn leave(&self) -> Option<&OpenWork> {
        self.0.has_left.store(true, SeqCst);
        let is_out_of_time = self.with_shields().any(|shared| shared.is_out_of_time.load(SeqCst));
        self.0.work.get().filter(|_| !is_out_of_time)
    }

    /// Keeps a detachable future further in from starting a deadline of its own.
    pub(crate) fn run_out_of_time(&self) {
        self.0.is_out_of_time.store(true, SeqCst);
    }

    fn with_shields(&self) -> impl Iterator<Item = &Shared> {
        std::iter::successors(Some(&*self.0), |shared| shared.shield.as_ref().map(|next| &*next.0))
    }
}
