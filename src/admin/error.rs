use crate::store::StoreError;

/// Why a call of an [`Admin`](super::Admin) failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AdminError {
    /// A handler holds the record's claim.
    #[error("the record is running")]
    Running,
    /// The record is no longer as it was seen: a retry came, or its owner woke up. Look again.
    /// If a reply was lost on the way, the write may have applied before that.
    #[error("the record has changed since it was shown")]
    Changed,
    /// The [`Finding`](super::Finding) does not fit the record, or a
    /// [reconciler's](crate::Reconciler::run_once) settings cannot work, for the reason given.
    #[error("{0}")]
    Invalid(String),
    /// The store failed, or the record's secret is not in the keyring. The write
    /// [may have applied](StoreError::may_have_applied).
    #[error(transparent)]
    Store(#[from] StoreError),
}
