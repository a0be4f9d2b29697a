//! Lets one instance at a time make a long scan, so that more instances do not mean more load.
//!
//! The turn is a finished record that expires when the next scan is due. It holds the scan's counts, for
//! the other instances to report. It only saves work: if the store refuses it, every instance scans.

use std::time::Duration;

use super::census::Census;
use crate::store::{
    BoxStore, Change, Claim, ClaimOutcome, Fingerprint, IdempotencyStore, Owner, RecordId,
    RecordState, Resolution, StoreError, StoredResponse,
};

const JOB: Option<&str> = Some("tower-idempotency.scan");

pub(super) struct Turn {
    store: BoxStore,
    id: RecordId,
}

impl Turn {
    /// Reconcilers with the same `operations` take turns with each other.
    pub(super) fn new(store: BoxStore, operations: &[String]) -> Self {
        let mut operations = operations.to_vec();
        operations.sort();
        Self { store, id: RecordId::of_runner(JOB, b"", operations.join("\n").as_bytes()) }
    }

    /// Whether another instance has the turn. If its scan has ended, this reports its counts.
    pub(super) async fn is_taken(&self) -> Result<bool, StoreError> {
        let record = self.store.lookup(&self.id).await?;
        if let Some(RecordState::Finished(counts)) = record.as_ref().map(|record| record.state()) {
            Census::from_bytes(counts.as_bytes()).inspect(Census::report);
        }
        Ok(record.is_some())
    }

    /// Returns `false` if another instance was first.
    pub(super) async fn take(&self, duration: Duration) -> Result<bool, StoreError> {
        let owner = Owner::from_bytes(fastrand::u128(..).to_ne_bytes());
        let claim = Claim::new(self.id, Fingerprint::of_runner(JOB, b""), owner);
        let claim = claim.with_ttl(duration).with_lease(duration);
        if let ClaimOutcome::Existing(_) = self.store.claim(&claim).await? {
            return Ok(false);
        }
        self.store.complete(&claim, &StoredResponse::failed()).await.map(|_| true)
    }

    /// Keeps the turn for `duration` from now, with the counts if the scan has ended.
    pub(super) async fn keep(
        &self,
        duration: Duration,
        census: Option<Census>,
    ) -> Result<(), StoreError> {
        let seen = match self.store.inspect(&self.id).await? {
            None if self.take(duration).await? => self.store.inspect(&self.id).await?,
            seen => seen,
        };
        let Some(seen) = seen else { return Ok(()) };
        let counts = census
            .map_or_else(StoredResponse::failed, |it| StoredResponse::from_bytes(it.to_bytes()));
        let resolution = Resolution::new(seen, duration, Change::Finish(counts));
        self.store.resolve(&resolution.with_exact_ttl(true)).await.map(drop)
    }
}
