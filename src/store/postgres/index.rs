//! Builds the index of unfinished records, once a store is used for tracking.
//!
//! With it, finishing a record writes to every index of the table. So a table that tracks nothing
//! goes without.

use std::time::Duration;

use sqlx::{Connection, PgConnection, PgPool, Row, raw_sql};
use tokio::time::sleep;

use super::server::is_direct;
use crate::store::sql::{Table, trusted};

/// The same as `response IS NULL`, which the statements on single records say. If those could use the
/// index, serializable transactions on different keys would conflict over its few pages.
pub(super) const PREDICATE: &str = "num_nulls(response) = 1";

/// It may have been made by hand, under any name.
pub(super) const EXISTS: &str = r#"SELECT EXISTS (
    SELECT FROM pg_index WHERE indrelid = '"idempotency_records"'::regclass AND indisvalid
        AND pg_get_expr(indpred, indrelid) = '(num_nulls(response) = 1)'
        AND pg_get_indexdef(indexrelid, 1, true) = 'id'
)"#;

const IS_BEING_BUILT: &str = r#"EXISTS (
    SELECT FROM pg_stat_progress_create_index
    WHERE datname = current_database() AND relid = '"idempotency_records"'::regclass
)"#;

/// A build that was cut off leaves an index that no query uses.
const DROP_INVALID: &str = r#"DROP INDEX CONCURRENTLY IF EXISTS "idempotency_records_unfinished""#;
const IS_INVALID: &str = r#"SELECT FROM pg_index
    WHERE indexrelid = to_regclass('"idempotency_records_unfinished"') AND NOT indisvalid"#;

/// A role's limits are meant for requests, and the build blocks none. The last is new in PostgreSQL 17.
const NO_TIMEOUTS: &str = "SELECT set_config(name, '0', false) FROM pg_settings
    WHERE name IN ('statement_timeout', 'lock_timeout', 'transaction_timeout')";

/// Instances that start together can get in each other's way.
const TRIES: u32 = 4;

pub(super) async fn ensure(pool: PgPool, table: Table, creates: bool) {
    let mut tries = 1..=TRIES;
    let error = loop {
        match try_once(&pool, &table, creates).await {
            Ok(true) => return,
            Ok(false) => break "the store may not change the schema".into(),
            Err(error) if tries.next() == Some(TRIES) => break error.to_string(),
            Err(_) => sleep(Duration::from_millis(fastrand::u64(1000..10_000))).await,
        }
    };
    tracing::warn!(
        error,
        "listing unfinished records reads the whole table; run {}, and then {}",
        table.apply(DROP_INVALID),
        create(&table)
    );
}

/// Returns whether the index is there, or on its way.
async fn try_once(pool: &PgPool, table: &Table, creates: bool) -> sqlx::Result<bool> {
    let ask = trusted(table.apply(&format!("{EXISTS} OR {IS_BEING_BUILT}")));
    let is_there = raw_sql(ask).fetch_one(pool).await?.try_get(0)?;
    if is_there || !creates {
        return Ok(is_there);
    }
    // Behind a pooler a setting would pass to the session's next user.
    let lifts_timeouts = is_direct(pool).await;
    // A build can take minutes, for which the pool must not be a connection short.
    let mut connection = pool.acquire().await?.detach();
    let built = build(&mut connection, table, lifts_timeouts).await;
    let _ = connection.close().await;
    built.map(|()| true)
}

async fn build(
    connection: &mut PgConnection,
    table: &Table,
    lifts_timeouts: bool,
) -> sqlx::Result<()> {
    let sql = |text| raw_sql(trusted(table.apply(text)));
    if lifts_timeouts {
        sql(NO_TIMEOUTS).execute(&mut *connection).await?;
    }
    if !sql(IS_INVALID).fetch_all(&mut *connection).await?.is_empty() {
        sql(DROP_INVALID).execute(&mut *connection).await?;
    }
    raw_sql(trusted(create(table))).execute(connection).await.map(drop)
}

/// Finds what is left of builds that were cut off, under any name. Each row also says if there is a good one.
pub(super) fn invalid() -> String {
    format!(
        r#"SELECT format('%s.%I', relnamespace::regnamespace, relname), ({EXISTS})
        FROM pg_index JOIN pg_class ON oid = indexrelid
        WHERE indrelid = '"idempotency_records"'::regclass AND NOT indisvalid
            AND pg_get_expr(indpred, indrelid) = '({PREDICATE})' AND NOT {IS_BEING_BUILT}"#
    )
}

pub(super) fn advice(name: &str, has_another: bool, table: &Table) -> String {
    let then = if has_another { String::new() } else { format!(", and then {}", create(table)) };
    format!(
        "an index of unfinished records is invalid: unless another role is building it, its build was cut \
         off, as by a statement_timeout; with no timeout, run DROP INDEX CONCURRENTLY {name}{then}"
    )
}

/// Gives the store's own name to the index that a comment in the migration leaves without one.
pub(super) fn name_in(migration: &str, table: &Table) -> String {
    migration
        .replace("CONCURRENTLY ON", &format!(r#"CONCURRENTLY "{}_unfinished" ON"#, table.name()))
}

fn create(table: &Table) -> String {
    let on = table.apply(r#"ON "idempotency_records" (id)"#);
    format!(r#"CREATE INDEX CONCURRENTLY "{}_unfinished" {on} WHERE {PREDICATE}"#, table.name())
}
