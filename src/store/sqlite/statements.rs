//! The SQL. sqlx sends each statement to another thread and back, so one statement serves all of a
//! batch's calls of one kind.

use std::collections::HashMap;

use sqlx::SqlStr;

use super::call::Kind;
use crate::store::{
    Claim, StepWrite,
    sql::{SWEEP_BATCH, Statement, Table, trusted},
};

pub(super) const NOW: &str = "CAST(unixepoch('subsec') * 1000 AS INTEGER)";
const IS_OWN: &str = "id = call_id AND owner = call_owner";
/// With the join alone, SQLite may scan the table and look each row up among the calls.
const IS_CALLED: &str = r#"id IN (SELECT call_id FROM "the calls")"#;

/// While a tracked record is unfinished, its column `fingerprint` goes on with the label. In the table
/// of steps, a label would cost a third of the store's rate. A new column would have SQLite read every
/// row under the write lock.
pub(super) const FINGERPRINT: &str = "substr(fingerprint, 1, 32)";
const STEPS: &str = r#"coalesce(
    (SELECT steps FROM "idempotency_records_saved_steps" WHERE record_id = id),
    nullif(substr(fingerprint, 33), x''))"#;

/// The table, and whether it has the addition for steps.
#[derive(Clone)]
pub(super) struct Schema {
    pub(super) table: Table,
    pub(super) has_steps: bool,
}

impl Schema {
    pub(super) fn apply(&self, sql: &str) -> SqlStr {
        trusted(self.table.apply(sql))
    }

    /// The steps of the row in hand.
    pub(super) fn steps(&self) -> &'static str {
        if self.has_steps { STEPS } else { "NULL" }
    }
}

pub(super) fn is_expired() -> String {
    format!("(expires_at <= {NOW} AND lease_until <= {NOW})")
}

pub(super) fn lookup(schema: &Schema) -> SqlStr {
    schema.apply(&format!(
        r#"SELECT {FINGERPRINT}, attempt, lease_until > {NOW}, response,
            iif(response IS NULL, {}, NULL)
        FROM "idempotency_records" WHERE id = ? AND NOT {}"#,
        schema.steps(),
        is_expired()
    ))
}

pub(super) fn sweep(table: &Table) -> SqlStr {
    trusted(table.apply(&format!(
        r#"DELETE FROM "idempotency_records" WHERE rowid IN (
            SELECT rowid FROM "idempotency_records" WHERE {}
            ORDER BY expires_at LIMIT {SWEEP_BATCH})"#,
        is_expired()
    )))
}

/// For a handler's transaction. Takes the id, the owner, the response and how long to keep it.
pub(super) fn finish(table: &Table, is_tracked: bool) -> SqlStr {
    let ending = ending(is_tracked, "?4");
    trusted(table.apply(&format!(
        r#"UPDATE "idempotency_records" SET response = ?3, {ending}
        WHERE id = ?1 AND owner = ?2 AND response IS NULL RETURNING 1"#
    )))
}

/// What is set with the response. A record that is already finished keeps its expiry.
fn ending(is_tracked: bool, kept_millis: &str) -> String {
    let end = format!("{NOW} + {kept_millis}");
    let (expiry, fingerprint) = match is_tracked {
        // Setting the fingerprint cuts off the label. It also fires the trigger that deletes the steps,
        // but only if the expiry moves. So an expiry that would stay the same gets one millisecond more.
        true => (format!("{end} + ({end} = expires_at)"), format!(", fingerprint = {FINGERPRINT}")),
        false => (format!("max(expires_at, {end})"), String::new()),
    };
    format!(
        "lease_until = 0, expires_at = iif(response IS NULL, {expiry}, expires_at){fingerprint}"
    )
}

pub(super) fn own(table: &Table) -> SqlStr {
    trusted(table.apply(r#"SELECT 1 FROM "idempotency_records" WHERE id = ? AND owner = ?"#))
}

/// A connection that reads what is not committed cannot tell, and finds no row.
pub(super) fn committed(table: &Table) -> SqlStr {
    trusted(table.apply(
        r#"SELECT 1 FROM "idempotency_records", pragma_read_uncommitted
        WHERE id = ? AND owner = ? AND typeof(response) <> 'null' AND NOT read_uncommitted"#,
    ))
}

/// For a handler's transaction, which it rolls back unless it writes.
pub(super) fn step(table: &Table, claim: &Claim, write: &StepWrite) -> Statement {
    let (attempt, sequence, ttl) = (write.attempt(), write.sequence(), claim.unfinished_millis());
    let sql = format!(
        r#"INSERT INTO "idempotency_records_step_writes" VALUES (substr(?1, 1, 16),
            substr(?1, 17, 16), {attempt}, {sequence}, {NOW} + {ttl}, substr(?1, 33), true)"#
    );
    Statement::new(table.apply(&sql), claim, write.steps().as_bytes())
}

/// Which of a kind's statements.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Part {
    /// Returns a row for each call that applied.
    Whole,
    /// For first claims and completions, the same without the rows. If it changes one for each call,
    /// all have applied, and claims as attempt 1.
    Counted,
    /// Follows tracked claims, some of which may have been takeovers. If a claim itself moved the
    /// expiry, a trigger would take it for a new record.
    Expiries,
}

/// The statements that write, each made when it is first needed.
pub(super) struct Writes {
    schema: Schema,
    made: HashMap<(Kind, usize, Part), SqlStr>,
}

impl Writes {
    pub(super) fn new(schema: Schema) -> Self {
        Self { schema, made: HashMap::new() }
    }

    /// Has room for at least `calls`. Sizes are powers of two, so that all stay prepared. Rows that
    /// are left unbound are NULL, and do nothing.
    pub(super) fn get(&mut self, kind: Kind, calls: usize, part: Part) -> SqlStr {
        let rows = calls.next_power_of_two();
        let make = || {
            let row = format!("({})", vec!["?"; kind.columns().len()].join(", "));
            let (columns, values) = (kind.columns().join(", "), vec![row; rows].join(", "));
            // No table of ours can have a name with a space.
            let calls = format!(r#"WITH "the calls" ({columns}) AS (VALUES {values})"#);
            self.schema.apply(&format!("{calls} {}", write(kind, part, self.schema.steps())))
        };
        self.made.entry((kind, rows, part)).or_insert_with(make).clone()
    }
}

fn write(kind: Kind, part: Part, steps: &str) -> String {
    let is_counted = part == Part::Counted;
    let insert = format!(
        r#"INSERT INTO "idempotency_records" AS record
            (id, owner, fingerprint, attempt, expires_at, lease_until)
        SELECT call_id, call_owner, call_fingerprint, 1, {NOW} + call_ttl, {NOW} + call_lease
        FROM "the calls" WHERE call_id IS NOT NULL"#
    );
    let is_expired = is_expired();
    match kind {
        Kind::Claim { .. } if part == Part::Expiries => format!(
            r#"UPDATE "idempotency_records" SET expires_at = max(expires_at, {NOW} + call_ttl)
            FROM "the calls" WHERE {IS_CALLED} AND {IS_OWN} AND attempt > 1 AND response IS NULL"#
        ),
        Kind::Claim { .. } if is_counted => format!("{insert} ON CONFLICT (id) DO NOTHING"),
        // The update serves three cases: an expired row starts afresh as attempt 1, the owner's re-sent
        // claim keeps its attempt, and a takeover adds one, since a comparison counts as 0 or 1. Any
        // other record fails the `WHERE`, and returns no row.
        Kind::Claim { allows_takeover, .. } => format!(
            r#"{insert}
            ON CONFLICT (id) DO UPDATE SET
                attempt = iif({is_expired}, 1,
                    min(attempt + (owner IS NOT excluded.owner), 2147483647)),
                expires_at = iif({is_expired}, excluded.expires_at, expires_at),
                lease_until = excluded.lease_until, owner = excluded.owner,
                fingerprint = iif({is_expired}, excluded.fingerprint, fingerprint), response = NULL
            WHERE {is_expired} OR response IS NULL AND (owner IS excluded.owner
                OR {allows_takeover} AND lease_until <= {NOW}
                    AND {FINGERPRINT} = substr(excluded.fingerprint, 1, 32))
            RETURNING id, attempt, iif(attempt > 1, {steps}, NULL)"#
        ),
        Kind::Renew { is_tracked } => format!(
            r#"UPDATE "idempotency_records" SET lease_until = {NOW} + call_lease {}
            FROM "the calls" WHERE {IS_CALLED} AND {IS_OWN} AND response IS NULL RETURNING id, attempt, NULL"#,
            if is_tracked {
                format!(", expires_at = max(expires_at, {NOW} + call_ttl)")
            } else {
                String::new()
            }
        ),
        // The view's trigger writes the steps and moves the expiry. `CROSS JOIN` makes SQLite go through
        // the calls and look up each record, and not the other way round.
        Kind::SaveSteps => format!(
            r#"INSERT INTO "idempotency_records_step_writes"
            SELECT id, owner, attempt, call_sequence, {NOW} + call_ttl, call_steps, false
            FROM "the calls" CROSS JOIN "idempotency_records"
            WHERE {IS_OWN} AND attempt = call_attempt AND response IS NULL
            RETURNING record_id, attempt, NULL"#
        ),
        Kind::Complete { is_tracked } => format!(
            r#"UPDATE "idempotency_records" SET response = coalesce(response, call_response), {}
            FROM "the calls" WHERE {IS_CALLED} AND {IS_OWN} {}"#,
            ending(is_tracked, "call_grace"),
            if is_counted { "" } else { "RETURNING id, attempt, NULL" }
        ),
        Kind::Free => format!(
            r#"DELETE FROM "idempotency_records" WHERE id IN (
                SELECT id FROM "the calls" CROSS JOIN "idempotency_records"
                WHERE {IS_OWN} AND response IS NULL AND attempt = 1)
            RETURNING id, attempt, NULL"#
        ),
        Kind::Abandon => format!(
            r#"UPDATE "idempotency_records"
            SET owner = NULL, lease_until = 0, expires_at = max(expires_at, {NOW} + call_grace)
            FROM "the calls" WHERE {IS_CALLED} AND {IS_OWN} AND response IS NULL RETURNING id, attempt, NULL"#
        ),
        Kind::Forget => format!(
            r#"DELETE FROM "idempotency_records" WHERE {IS_CALLED}
            RETURNING id, NOT {is_expired}, NULL"#
        ),
    }
}

#[cfg(test)]
mod tests {
    use sqlx::{AssertSqlSafe, Connection, Row, SqliteConnection};

    use super::*;
    use crate::store::sql::DEFAULT_TABLE;

    async fn with_schema() -> SqliteConnection {
        let mut connection = SqliteConnection::connect("sqlite::memory:").await.unwrap();
        sqlx::raw_sql(include_str!("schema.sql")).execute(&mut connection).await.unwrap();
        sqlx::raw_sql(include_str!("addition-1.sql")).execute(&mut connection).await.unwrap();
        connection
    }

    #[tokio::test]
    async fn no_write_scans_the_table() {
        let mut connection = with_schema().await;
        let mut writes = Writes::new(Schema {
            table: Table::new(DEFAULT_TABLE, false).unwrap(),
            has_steps: true,
        });
        let kinds = [false, true]
            .into_iter()
            .flat_map(|is_tracked| [Kind::Renew { is_tracked }, Kind::Complete { is_tracked }])
            .chain([Kind::SaveSteps, Kind::Free, Kind::Abandon, Kind::Forget]);
        let claim = Kind::Claim { allows_takeover: true, is_tracked: true };
        let statements = kinds
            .flat_map(|kind| [(kind, Part::Whole), (kind, Part::Counted)])
            .chain([(claim, Part::Expiries)]);
        for (kind, part) in statements {
            for power in 0..=8 {
                let sql = writes.get(kind, 1 << power, part);
                let explain = format!("EXPLAIN QUERY PLAN {}", sql.as_str());
                let plan = sqlx::query(AssertSqlSafe(explain)).fetch_all(&mut connection).await;
                let plan: Vec<String> = plan.unwrap().iter().map(|row| row.get("detail")).collect();
                let mut reads = plan.iter().filter(|step| step.contains(DEFAULT_TABLE)).peekable();
                assert!(reads.peek().is_some(), "{plan:?}");
                assert!(reads.all(|step| step.ends_with("id=?)")), "{plan:?}");
            }
        }
    }

    #[tokio::test]
    async fn a_tracked_record_loses_its_steps_even_in_the_millisecond_of_its_last_write() {
        let mut connection = with_schema().await;
        let finish = finish(&Table::new(DEFAULT_TABLE, false).unwrap(), true);
        let record =
            "INSERT INTO idempotency_records VALUES (x'01', x'07', x'02', 1, 1500, 0, NULL);
            INSERT INTO idempotency_records_saved_steps VALUES (x'01', 1, x'')";
        sqlx::raw_sql(record).execute(&mut connection).await.unwrap();

        let finish = sqlx::query(AssertSqlSafe(finish.as_str().replace(NOW, "1000")));
        let finish = finish.bind(vec![1_u8]).bind(vec![2_u8]).bind(vec![3_u8]).bind(500);
        assert_eq!(finish.fetch_all(&mut connection).await.unwrap().len(), 1);
        let steps = sqlx::query("SELECT 1 FROM idempotency_records_saved_steps");
        assert!(steps.fetch_all(&mut connection).await.unwrap().is_empty());
    }
}
