use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use crate::{lock, store::RecordId};

/// The most ids that are freed between two yields to the scheduler.
const BATCH: usize = 256;

/// Every record in a group has expired this many milliseconds after the group's time.
pub(super) const SPREAD: u64 = 999;

/// Ids in groups, by the earliest time at which they may expire, so that freeing seldom looks at a
/// live record. A group usually covers a whole second, which keeps the queue small.
///
/// An id may be stale, so the table checks the record before it removes it.
///
/// Lapsed records are kept apart, where each can give up its place. One may lapse many times and is
/// kept for weeks, so its stale ids would pile up.
#[derive(Default)]
pub(super) struct ExpiryQueue {
    queues: PerThread<Mutex<BTreeMap<u64, Vec<Batch>>>>,
    lapsed: Arc<Mutex<Lapsed>>,
}

#[derive(Default)]
struct Lapsed {
    /// By expiry, and then by a serial number.
    ids: BTreeMap<(u64, u64), RecordId>,
    last_serial: u64,
}

/// A lapsed record's place in the queue. Dropping this removes it.
pub(super) struct Place {
    lapsed: Arc<Mutex<Lapsed>>,
    key: (u64, u64),
}

impl Drop for Place {
    fn drop(&mut self) {
        lock(&self.lapsed).ids.remove(&self.key);
    }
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

    pub(super) fn push_lapsed(&self, id: RecordId, expires_at: u64) -> Place {
        let mut lapsed = lock(&self.lapsed);
        lapsed.last_serial += 1;
        let key = (expires_at, lapsed.last_serial);
        lapsed.ids.insert(key, id);
        Place { lapsed: self.lapsed.clone(), key }
    }

    fn pop_lapsed(&self, until: u64) -> Option<Batch> {
        let mut lapsed = lock(&self.lapsed);
        let pop = || Some(lapsed.ids.first_entry().filter(|it| it.key().0 <= until)?.remove());
        Some(std::iter::from_fn(pop).take(BATCH).collect()).filter(|ids: &Batch| !ids.is_empty())
    }

    /// Takes a batch from a group whose time is `until` or earlier.
    pub(super) fn pop(&self, until: u64) -> Option<Batch> {
        let finished = self.queues.iter().find_map(|queue| {
            let mut queue = lock(queue);
            let mut group = queue.first_entry().filter(|group| *group.key() <= until)?;
            let batch = group.get_mut().pop();
            if group.get().is_empty() {
                group.remove();
            }
            batch
        });
        finished.or_else(|| self.pop_lapsed(until))
    }

    /// When all of the first group will have expired.
    pub(super) fn next_due(&self) -> Option<u64> {
        let lapsed = lock(&self.lapsed).ids.keys().next().map(|(time, _)| *time);
        let finished = self.queues.iter().filter_map(|queue| lock(queue).keys().next().copied());
        finished.chain(lapsed).min().map(|time| time + SPREAD)
    }
}

const COPIES: usize = 16;

/// Keeps a value off the cache lines of its neighbours.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Padded<T>(pub(super) T);

/// A few values, among which threads are spread so that they seldom share a lock.
#[derive(Default)]
struct PerThread<T>([Padded<T>; COPIES]);

impl<T> PerThread<T> {
    fn of_this_thread(&self) -> &T {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static INDEX: usize = THREADS.fetch_add(1, Relaxed) % COPIES;
        }
        &self.0[INDEX.with(|index| *index)].0
    }

    fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|padded| &padded.0)
    }
}
