use std::error::Error;

use crate::{
    engine::Attempt,
    store::{NotCommitted, StoreError},
};

/// Why a SQL store's `commit` or `commit_statement` failed. Retrying the request with its key is
/// always safe.
///
/// `commit` has rolled the transaction back, unless the error is [`Store`](Self::Store). After
/// `commit_statement`, roll it back yourself.
///
/// With the `axum` feature it is a response: `in_flight` for a lost claim, and `store_unavailable`
/// otherwise.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CommitError {
    /// The attempt holds no claim in this store: it was taken over, or its record is in another store, as
    /// under a [`MovingStore`](crate::store::MovingStore).
    #[error(
        "the attempt holds no claim in this store, so its transaction cannot commit: it was taken over, \
         or its record is in another store"
    )]
    ClaimLost,
    /// The response's body broke.
    #[error("the response body broke, so the transaction cannot commit: {0}")]
    Body(#[source] Box<dyn Error + Send + Sync>),
    /// The database failed. If it was the reply to `COMMIT` that was lost, both the rows and the
    /// record may be there, and a retry is replayed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The attempt is a [`Runner`](crate::Runner)'s, whose record holds a result and not a response.
    #[error("a response cannot be committed for a runner's attempt")]
    RunnerAttempt,
    /// This attempt has already finished its record, as by an earlier `commit`.
    #[error("the attempt has already committed its record, so this transaction was rolled back")]
    AlreadyCommitted,
    /// An earlier statement failed, after which PostgreSQL can only roll back, or SQLite has.
    #[error("an earlier statement of the transaction failed, so it was rolled back")]
    Aborted,
    /// A serialization failure, a deadlock or a busy SQLite file. The handler may run the
    /// transaction again, with the same attempt. The source is the `sqlx::Error`.
    #[error("the transaction could not be serialized with another, and was rolled back: {0}")]
    Conflict(#[source] Box<dyn Error + Send + Sync>),
    /// A deferred constraint or trigger refused the handler's rows. The source is the `sqlx::Error`.
    #[error("a deferred constraint or trigger refused the transaction: {0}")]
    Constraint(#[source] Box<dyn Error + Send + Sync>),
}

pub(super) fn explain(attempt: &Attempt, why: NotCommitted) -> CommitError {
    match why {
        NotCommitted::ClaimLost => {
            attempt.note_lost();
            CommitError::ClaimLost
        }
        NotCommitted::AlreadyCommitted => CommitError::AlreadyCommitted,
        NotCommitted::Aborted => CommitError::Aborted,
        NotCommitted::Conflict(error) => CommitError::Conflict(error.into()),
        NotCommitted::Constraint(error) => CommitError::Constraint(error.into()),
        NotCommitted::Store(error) => CommitError::Store(error),
    }
}

/// The failure is never recorded: either nothing was committed, or the record was too. The key is
/// freed, unless the handler has marked an effect or `OnFailure::Lapse` is set.
#[cfg(feature = "axum")]
impl axum::response::IntoResponse for CommitError {
    fn into_response(self) -> axum::response::Response {
        use crate::profile::Rejection;
        tracing::warn!(error = %self, "a handler's commit failed");
        let rejection = match self {
            Self::ClaimLost => Rejection::in_flight(),
            _ => Rejection::commit_failed(),
        };
        (crate::response::Recording::Release, rejection).into_response()
    }
}
