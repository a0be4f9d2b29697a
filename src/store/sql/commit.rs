//! A record that is finished in the handler's own transaction.

use crate::store::StoreError;

/// Why a transaction did not commit.
pub(crate) enum NotCommitted {
    ClaimLost,
    AlreadyCommitted,
    Aborted,
    Conflict(sqlx::Error),
    Constraint(sqlx::Error),
    Store(StoreError),
}
