//! Checks the schema at start, and creates what it lacks.
//!
//! Version 1 never changes, so that older instances keep serving. What is new comes as numbered
//! additions. `<table>_additions()` counts the first two, and a later one is known by what it makes.

use std::time::Duration;

use sqlx::{FromRow, PgPool, Row, postgres::PgRow, raw_sql};
use tokio::time::sleep;

use super::{failure::classify, index, server};
use crate::store::{
    StoreError,
    sql::{Table, check_version, code, trusted},
};

const VERSION_1: &str = include_str!("schema.sql");

/// Each can be run again, never lowers the count, and holds no long lock.
const ADDITIONS: [&str; 3] = [
    include_str!("addition-1.sql"),
    include_str!("addition-2.sql"),
    include_str!("addition-3.sql"),
];

/// How an error names the additions, when something needs one.
pub(super) const MIGRATION: &str = "the migration in `PostgresStoreBuilder::migration_sql`";

/// Requests would queue behind an addition that waits for a lock on the table.
const LOCK_TIMEOUT: &str = "SELECT set_config('lock_timeout', '1s', true);";

/// PostgreSQL shows a commit a moment before it clears other connections' catalog caches. So one
/// connection can find the schema that another instance just made, while the next finds none.
const RACE_PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(400)];

const VERSION: &str = r#"SELECT "idempotency_records_version"()"#;

const COUNT_ADDITIONS: &str = r#"SELECT "idempotency_records_additions"()"#;

/// The count cannot say: it outlives a table that is dropped and made again.
const HAS_STEPS: &str = r#"SELECT EXISTS (
    SELECT FROM pg_trigger WHERE tgrelid = '"idempotency_records"'::regclass AND tgname = 'clear_steps'
) AND to_regproc('"idempotency_records_steps"') IS NOT NULL"#;

const HAS_TRACKING: &str = r#"SELECT to_regproc('"idempotency_records_track"') IS NOT NULL
    AND to_regproc('"idempotency_records_untrack"') IS NOT NULL"#;

/// Whether the role may use the tables, and the functions. It fails if one is missing.
const RIGHTS: &str = r#"
    SELECT bool_and(has_table_privilege(name, privilege)), bool_and(has_function_privilege(signature, 'EXECUTE'))
    FROM unnest(ARRAY['"idempotency_records"', '"idempotency_records_leases"']) name,
         unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) privilege,
         unnest(ARRAY['"idempotency_records_version"()',
                      '"idempotency_records_is_running"(bytea, bytea, timestamptz, boolean)',
                      '"idempotency_records_claim"(bytea, bytea, bytea, bigint, bigint, boolean)']) signature"#;

pub(super) fn whole(table: &Table) -> String {
    format!("{}\n{}", table.apply(VERSION_1), migration(table))
}

pub(super) fn migration(table: &Table) -> String {
    index::name_in(&table.apply(&ADDITIONS.join("\n")), table)
}

/// What the schema's additions allow.
#[derive(Clone, Copy)]
pub(super) struct Abilities {
    pub(super) has_steps: bool,
    pub(super) has_tracking: bool,
}

/// Returns the table with the name of its schema.
pub(super) async fn ensure(
    pool: &PgPool,
    table: &Table,
    name: &str,
    creates: bool,
) -> Result<(Table, Abilities), StoreError> {
    let schema = Schema { pool, table, name };
    schema.ensure_version_1(creates).await?;
    // Another schema on the path may have a table of this name, with additions that ours lacks.
    let table = server::resolve(pool, table).await?;
    let found = Schema { table: &table, ..schema };
    if creates && let Err(error) = schema.add_what_is_missing(&found).await {
        tracing::warn!(%error, "the table {name} works as before, but lacks {MIGRATION}");
    }
    let has_steps = found.has_steps().await.map_err(classify)?;
    let has_tracking = has_steps && found.has_tracking().await.map_err(classify)?;
    Ok((table, Abilities { has_steps, has_tracking }))
}

struct Schema<'a> {
    pool: &'a PgPool,
    table: &'a Table,
    name: &'a str,
}

impl Schema<'_> {
    async fn ensure_version_1(&self, creates: bool) -> Result<(), StoreError> {
        let mut pauses = RACE_PAUSES.into_iter();
        loop {
            // First, so that another version is never written over. Any failure shows again later.
            let version = self.number(VERSION).await;
            let is_new = creates && version.as_ref().is_err_and(is_missing);
            match (self.check_or_create(version.ok(), creates).await, pauses.next()) {
                (Err(_), Some(pause)) if is_new => sleep(pause).await,
                (result, _) => return result,
            }
        }
    }

    async fn check_or_create(&self, version: Option<i32>, creates: bool) -> Result<(), StoreError> {
        let name = self.name;
        if let Some(version) = version {
            check_version(version)?;
        }
        let rights = match self.ask(RIGHTS).await {
            Err(error) if is_missing(&error) && creates => {
                // An instance that loses the race fails here, and finds the winner's schema.
                let created = self.run(VERSION_1).await;
                self.ask(RIGHTS).await.map_err(|error| {
                    let context = format!("cannot create the table {name} and its functions");
                    classify(created.err().unwrap_or(error)).context(context)
                })?
            }
            found => found.map_err(|error| {
                classify(error).context(format!("cannot use the table {name} and its functions"))
            })?,
        };
        let needs = match FromRow::from_row(&rights).map_err(classify)? {
            (true, true) if version.is_some() => return Ok(()),
            (true, true) => return check_version(self.number(VERSION).await.map_err(classify)?),
            (false, _) => format!("SELECT, INSERT, UPDATE and DELETE on {name} and {name}_leases"),
            (_, false) => format!("EXECUTE on {name}_claim, {name}_is_running and {name}_version"),
        };
        Err(StoreError::misconfigured(format!("the role needs {needs}")))
    }

    /// Each in a transaction of its own, so that one that cannot get its lock undoes no other.
    async fn add_what_is_missing(&self, found: &Schema<'_>) -> sqlx::Result<()> {
        for (index, addition) in ADDITIONS.iter().enumerate().skip(found.additions().await?) {
            // Unless another instance won the race.
            if let Err(error) = self.run(&format!("{LOCK_TIMEOUT}\n{addition}")).await
                && found.additions().await? <= index
            {
                return Err(error);
            }
        }
        Ok(())
    }

    async fn additions(&self) -> sqlx::Result<usize> {
        let count = match self.number(COUNT_ADDITIONS).await {
            Err(error) if is_missing(&error) => 0,
            count => count?.try_into().unwrap_or(0),
        };
        Ok(match count {
            0 | 1 => count,
            _ if !self.has_steps().await? => 1,
            _ if !self.has_tracking().await? => 2,
            _ => ADDITIONS.len(),
        })
    }

    async fn has_tracking(&self) -> sqlx::Result<bool> {
        self.ask(HAS_TRACKING).await?.try_get(0)
    }

    async fn has_steps(&self) -> sqlx::Result<bool> {
        self.ask(HAS_STEPS).await?.try_get(0)
    }

    async fn ask(&self, sql: &str) -> sqlx::Result<PgRow> {
        raw_sql(trusted(self.table.apply(sql))).fetch_one(self.pool).await
    }

    async fn number(&self, sql: &str) -> sqlx::Result<i32> {
        self.ask(sql).await?.try_get(0)
    }

    /// The statements go in one message, and so make one transaction.
    async fn run(&self, sql: &str) -> sqlx::Result<()> {
        raw_sql(trusted(self.table.apply(sql))).execute(self.pool).await.map(drop)
    }
}

fn is_missing(error: &sqlx::Error) -> bool {
    matches!(code(error).as_deref(), Some("42P01" | "42883"))
}
