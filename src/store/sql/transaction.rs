//! Writes that go in a handler's own transaction.

use std::fmt;

use crate::store::{Claim, StepWrite, StoreError};

/// A store whose steps can be written in a transaction that is not its own.
pub(crate) trait Transactional: Sync {
    /// It fails, and dooms its transaction, unless the write applies and its sequence is higher than
    /// the stored one.
    fn step_statement(&self, claim: &Claim, write: &StepWrite) -> Statement;

    /// It is run in the same way, but touches no table.
    fn empty_statement(&self) -> Statement;
}

/// One SQL statement for a handler to run in its own transaction, with any driver.
///
/// If it cannot write, as when another attempt has taken over, it fails in a way that keeps the
/// transaction from committing.
#[derive(Clone)]
#[must_use = "nothing is stored unless the statement is run"]
pub struct Statement {
    sql: String,
    parameter: Vec<u8>,
}

impl Statement {
    /// The parameter is the claim's id and owner, 16 bytes each, and then `payload`.
    pub(crate) fn new(sql: String, claim: &Claim, payload: &[u8]) -> Self {
        Self { sql, parameter: [claim.id().as_bytes(), claim.owner().as_bytes(), payload].concat() }
    }

    pub(crate) fn empty(sql: &str) -> Self {
        Self { sql: sql.into(), parameter: Vec::new() }
    }

    /// The text, which holds nothing from a request.
    pub fn sql(&self) -> &str {
        &self.sql
    }

    /// The value of its only parameter: a `bytea` in PostgreSQL, and a `BLOB` in SQLite.
    pub fn parameter(&self) -> &[u8] {
        &self.parameter
    }
}

impl fmt::Debug for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Statement").field("sql", &self.sql).finish_non_exhaustive()
    }
}

/// Why a transaction did not commit.
pub(crate) enum NotCommitted {
    ClaimLost,
    AlreadyCommitted,
    Aborted,
    Conflict(sqlx::Error),
    Constraint(sqlx::Error),
    Store(StoreError),
}
