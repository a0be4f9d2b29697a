use std::{collections::BTreeMap, sync::Mutex};

use super::per_thread::PerThread;
use crate::{lock, store::RecordId};

/// The most ids that are freed between two yields to the scheduler.
const BATCH: usize = 256;

/// Every record in a group has expired this many milliseconds after the group's time.
pub(super) const SPREAD: u64 = 999;

/// Ids in groups, by the earliest time at which they may expire, so that freeing seldom looks at a
/// live record. A group usually covers a whole second, which keeps the queue small.
///
/// An id may be stale, so the table checks the record before it removes it.
#[derive(Default)]
pub(super) struct ExpiryQueue {
    queues: PerThread<Mutex<BTreeMap<u64, Vec<Batch>>>>,
}

type Batch = Vec<RecordId>;

impl ExpiryQueue {
    pub(super) fn push(&self, id: RecordId, expires_at: u64) {
        self.push_exact(id, expires_at - expires_at % (SPREAD + 1));
    }

    pub(super) fn push_exact(&self, id: RecordId, time: u64) {
        let mut queue = lock(self.queues.of_this_thread());
        let batches = queue.entry(time).or_default();
        match batches.last_mut() {
            Some(batch) if batch.len() < BATCH => batch.push(id),
            Some(_) => {
                let mut batch = Vec::with_capacity(BATCH);
                batch.push(id);
                batches.push(batch);
            }
            None => *batches = vec![vec![id]],
        }
    }

    /// Takes a batch from a group whose time is `until` or earlier.
    pub(super) fn pop(&self, until: u64) -> Option<Batch> {
        self.queues.iter().find_map(|queue| {
            let mut queue = lock(queue);
            let mut group = queue.first_entry().filter(|group| *group.key() <= until)?;
            let batch = group.get_mut().pop();
            if group.get().is_empty() {
                group.remove();
            }
            batch
        })
    }

    /// When all of the first group will have expired.
    pub(super) fn next_due(&self) -> Option<u64> {
        self.queues
            .iter()
            .filter_map(|queue| lock(queue).keys().next().map(|time| time + SPREAD))
            .min()
    }
}
