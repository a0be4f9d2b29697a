//! A limit that workspaces share, of which none can take the last quarter.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use super::counts::Counts;
use crate::{engine::types::WorkspaceTag, lock::lock};

pub(crate) struct Quota {
    limit: usize,
    /// An amount up to this is not counted.
    uncounted: usize,
    /// Written only under the lock.
    total: AtomicUsize,
    by_workspace: Mutex<Counts<WorkspaceTag>>,
}

/// One workspace's way to a [`Quota`].
#[derive(Clone, Copy)]
pub(crate) struct Allowance<'a> {
    quota: &'a Arc<Quota>,
    workspace: WorkspaceTag,
}

/// A part of a [`Quota`], which is given back when this is dropped. The default is nothing.
#[derive(Default)]
pub(crate) struct Reservation(Option<Box<Reserved>>);

struct Reserved {
    quota: Arc<Quota>,
    workspace: WorkspaceTag,
    amount: usize,
}

impl Quota {
    pub(crate) fn new(limit: usize, uncounted: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            uncounted,
            total: AtomicUsize::new(0),
            by_workspace: Counts::new().into(),
        })
    }

    pub(crate) fn allowance(self: &Arc<Self>, workspace: WorkspaceTag) -> Allowance<'_> {
        Allowance { quota: self, workspace }
    }

    pub(crate) fn counts(&self, amount: usize) -> bool {
        amount > self.uncounted
    }

    fn share(&self, workspace: WorkspaceTag) -> usize {
        if workspace == WorkspaceTag::SINGLE { self.limit } else { self.limit - self.limit / 4 }
    }
}

impl Allowance<'_> {
    /// Raises `reservation` to `amount`. Returns `false`, and changes nothing, if there is no room.
    pub(crate) fn raise(self, reservation: &mut Reservation, amount: usize) -> bool {
        amount <= self.quota.uncounted.max(reservation.amount())
            || self.take(reservation, amount, false)
    }

    /// Reserves for something that exists already, even past the limit.
    pub(crate) fn force(self, amount: usize) -> Reservation {
        let mut reservation = Reservation::default();
        self.take(&mut reservation, amount, true);
        reservation
    }

    pub(crate) fn is_used_up(self) -> bool {
        let Self { quota, workspace } = self;
        let (total, share) = (quota.total.load(SeqCst), quota.share(workspace));
        let own = || lock(&quota.by_workspace).get(workspace);
        total >= quota.limit || (total >= share && own() >= share)
    }

    fn take(self, reservation: &mut Reservation, amount: usize, is_forced: bool) -> bool {
        let Self { quota, workspace } = self;
        let more = amount - reservation.amount();
        let mut by_workspace = lock(&quota.by_workspace);
        let own = by_workspace.get(workspace);
        let room = (quota.limit.saturating_sub(quota.total.load(SeqCst)))
            .min(quota.share(workspace).saturating_sub(own));
        if more > room && !is_forced {
            return false;
        }
        by_workspace.add(workspace, more);
        quota.total.fetch_add(more, SeqCst);
        let new = || Box::new(Reserved { quota: quota.clone(), workspace, amount: 0 });
        reservation.0.get_or_insert_with(new).amount = amount;
        true
    }
}

impl Reservation {
    pub(crate) fn amount(&self) -> usize {
        self.0.as_ref().map_or(0, |reserved| reserved.amount)
    }

    /// Gives back all but `amount`.
    pub(crate) fn lower(&mut self, amount: usize) {
        if let Some(reserved) = &mut self.0 {
            reserved.lower(amount);
        }
    }
}

impl Reserved {
    fn lower(&mut self, amount: usize) {
        let less = self.amount.saturating_sub(amount);
        if less == 0 {
            return;
        }
        self.amount = amount;
        let mut by_workspace = lock(&self.quota.by_workspace);
        self.quota.total.fetch_sub(less, SeqCst);
        by_workspace.subtract(self.workspace, less);
    }
}

impl Drop for Reserved {
    fn drop(&mut self) {
        self.lower(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workspace_leaves_a_quarter_and_all_comes_back() {
        let quota = Quota::new(100, 4);
        let [greedy, other] = [b"a", b"b"].map(|name| quota.allowance(WorkspaceTag::of(name)));
        let (mut first, mut second) = (Reservation::default(), Reservation::default());
        assert!(greedy.raise(&mut first, 75) && !greedy.raise(&mut first, 76));
        assert!(greedy.is_used_up() && !other.is_used_up());
        assert!(!other.raise(&mut second, 26) && other.raise(&mut second, 25));
        assert!(other.is_used_up() && other.raise(&mut Reservation::default(), 4));

        first.lower(5);
        assert!(other.raise(&mut second, 75));
        drop((first, second));
        assert!(lock(&quota.by_workspace).is_empty());
        assert!(quota.allowance(WorkspaceTag::SINGLE).raise(&mut Reservation::default(), 100));
    }
}
