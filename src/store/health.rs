//! Whether a store can do its work, and is set up to keep its records.

use std::time::Duration;

use super::{
    Claim, ClaimOutcome, Fingerprint, IdempotencyStore, Owner, RecordId, StoreError,
    StoreErrorKind, StoredResponse,
};

const TIMEOUT: Duration = Duration::from_secs(5);

/// How long a trial's record stays if the trial fails.
const TRIAL_TTL: Duration = Duration::from_secs(10);

/// The size of an ordinary response.
pub(super) const TRIAL_BYTES: usize = 256;

/// What [`check`](IdempotencyStore::check) found in a store that works.
#[derive(Clone, Debug, Default)]
pub struct Health {
    warnings: Vec<String>,
}

impl Health {
    /// The health of a store with these [`warnings`](Self::warnings).
    pub fn new(warnings: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { warnings: warnings.into_iter().map(Into::into).collect() }
    }

    /// Settings under which the store can lose records or refuse steps, and an index that failed to
    /// build, for a person to read.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

/// A claim on a record of its own.
pub(super) fn trial_claim() -> Claim {
    let random = || fastrand::u128(..).to_le_bytes();
    let (id, owner) = (RecordId::from_bytes(random()), Owner::from_bytes(random()));
    Claim::new(id, Fingerprint::from_bytes([0; 32]), owner)
        .with_ttl(TRIAL_TTL)
        .with_lease(TRIAL_TTL)
}

/// Makes a record with a response of `bytes`, and removes it.
pub(super) async fn trial(
    store: &(impl IdempotencyStore + ?Sized),
    claim: Claim,
    bytes: usize,
) -> Result<(), StoreError> {
    let is_granted = matches!(store.claim(&claim).await?, ClaimOutcome::Granted { .. });
    let completed = store.complete(&claim, &StoredResponse::from_bytes(vec![0; bytes])).await;
    let was_there = store.forget(claim.id()).await;
    if completed?.applied() && was_there? && is_granted {
        return Ok(());
    }
    Err(StoreError::new(StoreErrorKind::Unavailable, "it lost a trial record"))
}

/// A probe must answer while the store hangs.
pub(super) async fn in_time(
    check: impl Future<Output = Result<Health, StoreError>>,
) -> Result<Health, StoreError> {
    tokio::time::timeout(TIMEOUT, check).await.unwrap_or_else(|_| {
        Err(StoreError::new(StoreErrorKind::Unavailable, format!("no answer within {TIMEOUT:?}")))
    })
}
