//! Tower middleware that makes an HTTP service safe to retry.

mod record;
pub mod store;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use store::{BoxStore, IdempotencyStore, MemoryStore};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// No user code runs under our locks, so a poisoned one still guards whole data.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
