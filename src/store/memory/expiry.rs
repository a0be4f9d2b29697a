use std::{collections::BTreeMap, sync::Mutex};

use crate::{
    lanes::{Lane, Lanes},
    lock,
    store::RecordId,
};

/// The most ids that are freed between two yields to the scheduler.
const BATCH: usize = 256;

/// Ids by the second in which they expire, so that freeing never looks at a live record.
///
/// An id may be stale, so the sweeper checks the record before it removes it.
#[derive(Default)]
pub(super) struct ExpiryQueue {
    lanes: Lanes<Mutex<BTreeMap<u64, Vec<Batch>>>>,
}

type Batch = Vec<RecordId>;

impl ExpiryQueue {
    pub(super) fn push(&self, id: RecordId, expires_at: u64) {
        let mut lane = lock(&self.lanes[Lane::of_this_thread()]);
        let batches = lane.entry(expires_at.next_multiple_of(1000)).or_default();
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

    pub(super) fn pop_due(&self, now: u64) -> Option<Batch> {
        self.lanes.iter().find_map(|lane| {
            let mut lane = lock(lane);
            let mut second = lane.first_entry().filter(|second| *second.key() <= now)?;
            let batch = second.get_mut().pop();
            if second.get().is_empty() {
                second.remove();
            }
            batch
        })
    }

    pub(super) fn next_due(&self) -> Option<u64> {
        self.lanes.iter().filter_map(|lane| lock(lane).keys().next().copied()).min()
    }
}
