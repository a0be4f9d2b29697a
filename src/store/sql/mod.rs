//! What the PostgreSQL and SQLite stores have in common.

pub(super) mod batch;
mod call;
pub(super) mod listing;
mod queue;
mod sweeper;
mod table;
mod transaction;

pub(super) use call::Call;
use sqlx::{AssertSqlSafe, SqlSafeStr, SqlStr};
pub(super) use sweeper::{SWEEP_BATCH, SWEEP_INTERVAL, Sweeper};
pub(super) use table::{DEFAULT_TABLE, Table};
pub use transaction::Statement;
pub(crate) use transaction::{NotCommitted, Transactional};

use super::{Fingerprint, Health, Record, RecordState, StoreError, StoreErrorKind, StoredResponse};

const SCHEMA_VERSION: i32 = 1;

/// The fingerprint, the attempt, whether the lease holds, and the response.
pub(super) type Columns = (Vec<u8>, i32, bool, Option<Vec<u8>>);

pub(super) fn record(columns: Columns) -> Result<Record, StoreError> {
    let (fingerprint, attempt, is_running, response) = columns;
    let state = match response {
        Some(response) => RecordState::Finished(StoredResponse::from_bytes(response)),
        None if is_running => RecordState::Running,
        None => RecordState::Lapsed,
    };
    let fingerprint = Fingerprint::from_bytes(fingerprint.try_into().map_err(|_| damaged())?);
    Ok(Record::new(fingerprint, self::attempt(attempt)?, state))
}

pub(super) fn attempt(column: i32) -> Result<u32, StoreError> {
    column.try_into().map_err(|_| damaged())
}

fn damaged() -> StoreError {
    StoreError::new(StoreErrorKind::Unreadable, "the row is damaged")
}

/// Takes each warning with whether it holds.
pub(super) fn health<const N: usize>(warnings: [(bool, &str); N]) -> Health {
    Health::new(warnings.into_iter().filter_map(|(holds, text)| holds.then_some(text)))
}

pub(super) fn check_version(found: i32) -> Result<(), StoreError> {
    if found == SCHEMA_VERSION {
        return Ok(());
    }
    Err(StoreError::misconfigured(format!(
        "the schema has version {found}, and this release reads version {SCHEMA_VERSION}"
    )))
}

/// For text made only of our own SQL, a checked [`Table`], numbers and hex digits.
pub(super) fn trusted(sql: String) -> SqlStr {
    AssertSqlSafe(std::sync::Arc::<str>::from(sql)).into_sql_str()
}

/// `by_code` sorts the database's own errors.
pub(super) fn classify(error: sqlx::Error, by_code: fn(&str) -> StoreErrorKind) -> StoreError {
    use sqlx::Error::{ColumnDecode, Configuration, Database, Decode, Tls};
    let kind = match &error {
        Database(error) => by_code(&error.code().unwrap_or_default()),
        Configuration(_) | Tls(_) => StoreErrorKind::Misconfigured,
        ColumnDecode { .. } | Decode(_) => StoreErrorKind::Unreadable,
        _ => StoreErrorKind::Unavailable,
    };
    StoreError::new(kind, error)
}

pub(super) fn code(error: &sqlx::Error) -> Option<std::borrow::Cow<'_, str>> {
    error.as_database_error()?.code()
}
