//! What is known of a record that the handler writes in its own transaction.

use std::{
    hash::BuildHasher,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use super::timed_store::TimedStore;
use crate::store::{Claim, RecordState, StoredResponse};

#[derive(Default)]
pub(crate) struct Commit {
    is_begun: AtomicBool,
    is_done: AtomicBool,
    /// The hash of a record that may yet be rolled back, or 0.
    expected: AtomicU64,
}

impl Commit {
    #[cfg(any(feature = "postgres-core", feature = "sqlite"))]
    pub(crate) fn note_begun(&self) {
        self.is_begun.store(true, SeqCst);
    }

    pub(super) fn is_begun(&self) -> bool {
        self.is_begun.load(SeqCst)
    }

    pub(crate) fn note_done(&self) {
        self.is_done.store(true, SeqCst);
    }

    /// The handler writes `record` in a transaction whose end we will not see. From here on only
    /// that transaction may finish the record.
    #[cfg(any(feature = "postgres-core", feature = "sqlite"))]
    pub(crate) fn expect(&self, record: &StoredResponse) {
        self.expected.store(hash(record), SeqCst);
    }

    pub(super) fn is_done(&self) -> bool {
        self.is_done.load(SeqCst)
    }

    /// Whether a commit is expected, and has not been seen in the store.
    pub(crate) fn is_unconfirmed(&self) -> bool {
        self.expected.load(SeqCst) != 0 && !self.is_done()
    }

    /// Looks for the expected record in the store.
    pub(super) async fn confirm(&self, store: &TimedStore, claim: &Claim) -> bool {
        let Ok(Some(record)) = store.lookup(claim.id()).await else { return false };
        let RecordState::Finished(found) = record.state() else { return false };
        // A later record may hold the same bytes. Completing a finished one changes nothing, and
        // applies only for its owner.
        let is_ours = hash(found) == self.expected.load(SeqCst)
            && store.complete(claim, found).await.is_ok_and(|receipt| receipt.applied());
        if is_ours {
            self.note_done();
        }
        is_ours
    }
}

fn hash(record: &StoredResponse) -> u64 {
    foldhash::quality::FixedState::default().hash_one(record.as_bytes()) | 1
}
