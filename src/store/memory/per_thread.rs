//! State that threads write to without fighting over a cache line.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const COPIES: usize = 16;

/// Keeps a value off the cache lines of its neighbours.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Padded<T>(pub(super) T);

/// A few values, among which threads are spread.
#[derive(Default)]
pub(super) struct PerThread<T>([Padded<T>; COPIES]);

impl<T> PerThread<T> {
    pub(super) fn of_this_thread(&self) -> &T {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static INDEX: usize = THREADS.fetch_add(1, Relaxed) % COPIES;
        }
        &self.0[INDEX.with(|index| *index)].0
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|padded| &padded.0)
    }
}
