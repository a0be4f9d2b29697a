//! Checks at the start that the database can do the store's work, and creates the schema.

use sqlx::{Connection as _, SqliteConnection, SqlitePool};
use tokio::sync::Mutex;

use super::{connection::Connection, error::when_free};
use crate::store::{
    StoreError,
    sql::{Table, check_version, trusted},
};

pub(super) const VERSION_1: &str = include_str!("schema.sql");
pub(super) const ADDITIONS: &str = include_str!("addition-1.sql");

const VERSION: &str = r#"SELECT version FROM "idempotency_records_version""#;

/// The first goes with the records' table, and the second is the last thing that the addition makes.
const HAS_STEPS: &str = "SELECT count(*) = 2 FROM sqlite_schema
    WHERE name IN ('idempotency_records_on_delete', 'idempotency_records_on_step')";

/// For a schema that is not ours to create. Returns whether it can keep steps.
pub(super) async fn find_schema(
    readers: &SqlitePool,
    table: &Table,
    name: &str,
) -> Result<bool, StoreError> {
    let sql = |text| trusted(table.apply(text));
    let version = when_free(|| sqlx::query_scalar(sql(VERSION)).fetch_one(readers)).await;
    check_version(version.map_err(|error| error.context(format!("cannot use the table {name}")))?)?;
    when_free(|| sqlx::query_scalar(sql(HAS_STEPS)).fetch_one(readers)).await
}

/// Creates the schema too, if it is given a table.
pub(super) async fn prepare(
    writer: &Mutex<Connection>,
    readers: &SqlitePool,
    table: Option<&Table>,
) -> Result<(), StoreError> {
    let describe = "SELECT sqlite_version(), journal_mode, file
        FROM pragma_journal_mode, pragma_database_list WHERE name = 'main'";
    let (library, mode, file): (String, String, String) =
        when_free(|| sqlx::query_as(describe).fetch_one(readers)).await?;
    check_library(&library, mode == "wal")?;
    if file.is_empty() {
        let probe = || async { is_shared(writer.lock().await.get().await?, readers).await };
        if !when_free(probe).await? {
            return Err(StoreError::misconfigured(
                "each of the pool's connections has a private database: use a file",
            ));
        }
    }
    let Some(table) = table else { return Ok(()) };
    let create = || async { create_schema(writer.lock().await.get().await?, table).await };
    check_version(when_free(create).await?)
}

fn check_library(version: &str, is_wal: bool) -> Result<(), StoreError> {
    let numbers: Vec<u32> = version.split('.').map_while(|part| part.parse().ok()).collect();
    // The clock has no milliseconds before that.
    if numbers[..] < [3, 42][..] {
        return Err(StoreError::misconfigured(format!("SQLite {version} is older than 3.42")));
    }
    if is_wal && has_wal_reset_bug(&numbers) {
        tracing::warn!(
            version,
            "this SQLite can lose commits if another process or connection writes to the file; \
             use 3.51.3 or later"
        );
    }
    Ok(())
}

fn has_wal_reset_bug(version: &[u32]) -> bool {
    match *version {
        [3, 44, patch] => patch < 6,
        [3, 50, patch] => patch < 7,
        _ => version < &[3, 51, 3][..],
    }
}

/// Whether the readers see what the writer does. A database without a file may be either way.
async fn is_shared(writer: &mut SqliteConnection, readers: &SqlitePool) -> sqlx::Result<bool> {
    let name = format!("probe_{:x}", fastrand::u64(..));
    sqlx::query(trusted(format!("CREATE TABLE {name} (unused)"))).execute(&mut *writer).await?;
    let find = sqlx::query("SELECT 1 FROM sqlite_schema WHERE name = ?").bind(&name);
    let found = find.fetch_all(readers).await;
    sqlx::query(trusted(format!("DROP TABLE {name}"))).execute(writer).await?;
    Ok(!found?.is_empty())
}

/// Returns the schema's version. Another release's schema is left as it is.
async fn create_schema(writer: &mut SqliteConnection, table: &Table) -> sqlx::Result<i32> {
    let sql = |text| trusted(table.apply(text));
    let mut transaction = writer.begin_with("BEGIN IMMEDIATE").await?;
    sqlx::raw_sql(sql(VERSION_1)).execute(&mut *transaction).await?;
    let read = sqlx::query_scalar(sql(VERSION));
    let version = read.fetch_one(&mut *transaction).await?;
    if check_version(version).is_ok() {
        sqlx::raw_sql(sql(ADDITIONS)).execute(&mut *transaction).await?;
        transaction.commit().await?;
    }
    Ok(version)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_libraries_are_noticed() {
        assert!(check_library("3.41.2", false).unwrap_err().to_string().contains("3.41.2"));
        assert!(check_library("3.42.0", true).is_ok());
        assert!([[3, 46, 0], [3, 50, 6], [3, 51, 2]].iter().all(|old| has_wal_reset_bug(old)));
        assert!(![[3, 44, 6], [3, 50, 7], [3, 51, 3]].iter().any(|new| has_wal_reset_bug(new)));
    }
}
