//! What SQLite's errors mean, and waiting for the file's lock.

use std::{io, time::Duration};

use tokio::time::Instant;

use crate::store::{StoreError, StoreErrorKind, sql};

/// The layer gives up sooner. This ends the wait of a direct call.
pub(super) const LONGEST_LOCK_WAIT: Duration = Duration::from_secs(30);

/// SQLite's own waits grow to 100 ms, so a busy process would starve a waiting one. We ask again
/// instead.
pub(super) const BUSY_TIMEOUT: Duration = Duration::from_millis(3);

// SQLite's primary result codes.
const ERROR: u8 = 1;
const BUSY: u8 = 5;
const READONLY: u8 = 8;
const CORRUPT: u8 = 11;
const FULL: u8 = 13;
const CANTOPEN: u8 = 14;
const TOOBIG: u8 = 18;
const CONSTRAINT: u8 = 19;
const NOTADB: u8 = 26;

fn primary_code(extended: &str) -> Option<u8> {
    extended.parse().ok().map(|code: u32| code as u8)
}

fn code(error: &sqlx::Error) -> Option<u8> {
    if is_over_limit(error) { Some(FULL) } else { primary_code(&sql::code(error)?) }
}

/// The store's own refusal of a write that would pass `max_bytes`.
pub(super) fn over_limit() -> sqlx::Error {
    io::Error::new(io::ErrorKind::QuotaExceeded, "the file has reached `max_bytes`").into()
}

pub(super) fn is_over_limit(error: &sqlx::Error) -> bool {
    matches!(error, sqlx::Error::Io(error) if error.kind() == io::ErrorKind::QuotaExceeded)
}

pub(super) fn is_busy(error: &sqlx::Error) -> bool {
    code(error) == Some(BUSY)
}

pub(super) fn is_constraint(error: &sqlx::Error) -> bool {
    code(error) == Some(CONSTRAINT)
}

/// The statement makes no sense here, and did nothing.
pub(super) fn is_refused_statement(error: &sqlx::Error) -> bool {
    code(error) == Some(ERROR)
}

/// A failed sync, for one, can leave a commit in the log.
pub(super) fn may_have_applied(error: &sqlx::Error) -> bool {
    !matches!(
        code(error),
        Some(ERROR | BUSY | READONLY | CORRUPT | FULL | CANTOPEN | TOOBIG | CONSTRAINT | NOTADB)
    )
}

pub(super) fn classify(error: sqlx::Error) -> StoreError {
    if let sqlx::Error::Io(cause) = &error
        && is_over_limit(&error)
    {
        return StoreError::new(StoreErrorKind::Full, cause.to_string());
    }
    let may_have_applied = may_have_applied(&error);
    let error = sql::classify(error, |code| match primary_code(code) {
        Some(FULL | TOOBIG) => StoreErrorKind::Full,
        Some(CORRUPT) => StoreErrorKind::Unreadable,
        Some(ERROR | READONLY | CANTOPEN | NOTADB) => StoreErrorKind::Misconfigured,
        _ => StoreErrorKind::Unavailable,
    });
    error.with_may_have_applied(may_have_applied)
}

/// A batch's first statement may have committed before its second met the lock.
pub(super) fn locked() -> StoreError {
    StoreError::new(StoreErrorKind::Unavailable, "the database is locked")
}

pub(super) async fn pause() {
    tokio::time::sleep(Duration::from_millis(fastrand::u64(0..3))).await;
}

/// As [`write_when_free`], for a statement that changes no record.
pub(super) async fn when_free<T, F>(send: impl Fn() -> F) -> Result<T, StoreError>
where
    F: Future<Output = sqlx::Result<T>>,
{
    write_when_free(send).await.map_err(|error| error.with_may_have_applied(false))
}

/// Sends a statement until it gets the file's lock.
pub(super) async fn write_when_free<T, F>(send: impl Fn() -> F) -> Result<T, StoreError>
where
    F: Future<Output = sqlx::Result<T>>,
{
    let deadline = Instant::now() + LONGEST_LOCK_WAIT;
    loop {
        match send().await {
            Err(error) if is_busy(&error) && Instant::now() < deadline => pause().await,
            result => return result.map_err(classify),
        }
    }
}
