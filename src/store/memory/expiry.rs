use std::{
    collections::BTreeMap,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

use crate::{lock, store::RecordId};

const LANES: usize = 16;

/// The most ids that are freed between two yields to the scheduler.
const BATCH: usize = 256;

/// Ids by the second in which they expire, so that freeing never looks at a live record.
///
/// An id may be stale, so the sweeper checks the record before it removes it.
#[derive(Default)]
pub(super) struct ExpiryQueue {
    lanes: [Lane; LANES],
}

/// Each thread writes to its own lane, on its own cache lines.
#[derive(Default)]
#[repr(align(128))]
struct Lane(Mutex<BTreeMap<u64, Vec<Vec<RecordId>>>>);

impl ExpiryQueue {
    pub(super) fn push(&self, id: RecordId, expires_at: u64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static LANE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % LANES;
        }
        let mut lane = lock(&self.lanes[LANE.with(|lane| *lane)].0);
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

    pub(super) fn pop_due(&self, now: u64) -> Option<Vec<RecordId>> {
        self.lanes.iter().find_map(|lane| {
            let mut lane = lock(&lane.0);
            let mut second = lane.first_entry().filter(|second| *second.key() <= now)?;
            let batch = second.get_mut().pop();
            if second.get().is_empty() {
                second.remove();
            }
            batch
        })
    }

    pub(super) fn next_due(&self) -> Option<u64> {
        self.lanes.iter().filter_map(|lane| lock(&lane.0).keys().next().copied()).min()
    }
}
