//! Finishes a record in the handler's own transaction.

use sqlx::{
    PgConnection, Postgres, Row, SqlStr, Transaction, postgres::PgArguments, query::Query, raw_sql,
};

use super::{failure::classify, schema::MIGRATION};
use crate::store::{
    Claim, StoreError, StoredResponse,
    sql::{NotCommitted, Table, code, trusted},
};

/// The role is the transaction's, so this cannot be settled at start. NULL without the function.
const MAY_CALL: &str = r#"SELECT pg_catalog.has_function_privilege(pg_catalog.to_regprocedure(
    '"idempotency_records_finish"(bytea, bytea, bytea, bigint, bigint)'), 'EXECUTE')"#;

const CALL: &str = r#"SELECT "idempotency_records_finish"($1, $2, $3, $4, $5)"#;

/// What the function in `addition-1.sql` does, with the transaction's own rights.
const UPDATE: &str = r#"
    UPDATE "idempotency_records"
    SET response = $3, expires_at = greatest(expires_at, clock_timestamp() + $4 * interval '1 ms')
    WHERE id = $1 AND owner = $2 AND response IS NULL
    RETURNING xmin::text::bigint <> txid_current() & 4294967295,
        set_config('idle_in_transaction_session_timeout', least($5, 2147483647)::text, true)"#;

const CALL_TRACKED: &str = r#"
    SELECT is_under_savepoint, "idempotency_records_untrack"($1 || $2, $4)
    FROM "idempotency_records_finish"($1, $2, $3, $4, $5) AS is_under_savepoint"#;

const UPDATE_TRACKED: &str = r#"
    UPDATE "idempotency_records"
    SET response = $3, steps = NULL, expires_at = clock_timestamp() + $4 * interval '1 ms'
    WHERE id = $1 AND owner = $2 AND response IS NULL
    RETURNING xmin::text::bigint <> txid_current() & 4294967295,
        set_config('idle_in_transaction_session_timeout', least($5, 2147483647)::text, true)"#;

const WHY_NOT_UPDATED: &str = r#"
    SELECT EXISTS (SELECT FROM "idempotency_records" WHERE id = $1 AND owner = $2),
        row_security_active('"idempotency_records"')"#;

/// The codes that the function raises.
const CLAIM_LOST: &str = "IK001";
const ALREADY_FINISHED: &str = "IK002";

pub(super) struct Commit {
    may_call: SqlStr,
    plain: Finish,
    tracked: Finish,
    why_not_updated: SqlStr,
    /// What to do for a role that cannot reach the record.
    advice: String,
}

/// The same write, through a function and without.
struct Finish {
    call: SqlStr,
    update: SqlStr,
}

/// A record that is written, and not yet committed.
pub(crate) struct Written<'c> {
    transaction: Transaction<'c, Postgres>,
    /// If so, its commit only releases the savepoint, and can still be undone.
    pub(crate) is_under_savepoint: bool,
}

impl Commit {
    pub(super) fn new(table: &Table) -> Self {
        let sql = |text| trusted(table.apply(text));
        let [may_call, why_not_updated] = [MAY_CALL, WHY_NOT_UPDATED].map(sql);
        let [plain, tracked] = [(CALL, UPDATE), (CALL_TRACKED, UPDATE_TRACKED)]
            .map(|(call, update)| Finish { call: sql(call), update: sql(update) });
        let function = table.apply(r#""idempotency_records_finish""#);
        let advice = format!(
            "the transaction's role needs USAGE on the schema and EXECUTE on {function}, which {MIGRATION} creates"
        );
        Self { may_call, plain, tracked, why_not_updated, advice }
    }

    /// Rolls back if the record cannot be written.
    pub(super) async fn write<'c>(
        &self,
        mut transaction: Transaction<'c, Postgres>,
        claim: &Claim,
        response: &StoredResponse,
        untracks: bool,
    ) -> Result<Written<'c>, NotCommitted> {
        let finish = if untracks { &self.tracked } else { &self.plain };
        match self.send(&mut transaction, finish, claim, response).await {
            Ok(is_under_savepoint) => Ok(Written { transaction, is_under_savepoint }),
            Err(why) => {
                // If this fails the connection is gone, and the transaction with it.
                let _ = transaction.rollback().await;
                Err(why)
            }
        }
    }

    /// For a transaction with no record. `COMMIT` reports a success when it rolls back a failed one.
    pub(super) async fn without_record(
        &self,
        mut transaction: Transaction<'_, Postgres>,
    ) -> Result<(), NotCommitted> {
        if let Err(error) = raw_sql("SELECT").execute(&mut *transaction).await {
            let _ = transaction.rollback().await;
            return Err(self.explain(error));
        }
        Written { transaction, is_under_savepoint: false }.commit().await
    }

    async fn send(
        &self,
        connection: &mut PgConnection,
        finish: &Finish,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<bool, NotCommitted> {
        let explain = |error| self.explain(error);
        let row = raw_sql(self.may_call.clone()).fetch_one(&mut *connection).await;
        let may_call: Option<bool> = row.and_then(|row| row.try_get(0)).map_err(explain)?;
        let write =
            for_claim(if may_call == Some(true) { &finish.call } else { &finish.update }, claim)
                .bind(response.as_bytes())
                .bind(claim.finished_millis() as i64)
                .bind(claim.lease_millis() as i64);
        if let Some(row) = write.fetch_optional(&mut *connection).await.map_err(explain)? {
            return row.try_get(0).map_err(explain);
        }

        let row = for_claim(&self.why_not_updated, claim).fetch_one(connection).await;
        let why = row.and_then(|row| Ok((row.try_get(0)?, row.try_get(1)?)));
        Err(match why.map_err(explain)? {
            (_, true) => NotCommitted::Store(
                StoreError::misconfigured("row-level security may be hiding the record")
                    .context(&self.advice),
            ),
            (true, false) => NotCommitted::AlreadyCommitted,
            (false, false) => NotCommitted::ClaimLost,
        })
    }

    fn explain(&self, error: sqlx::Error) -> NotCommitted {
        match code(&error).as_deref() {
            Some(CLAIM_LOST) => NotCommitted::ClaimLost,
            Some(ALREADY_FINISHED) => NotCommitted::AlreadyCommitted,
            Some("25P02") => NotCommitted::Aborted,
            Some("40001" | "40P01") => NotCommitted::Conflict(error),
            Some("42501") => NotCommitted::Store(classify(error).context(&self.advice)),
            _ => NotCommitted::Store(classify(error)),
        }
    }
}

impl Written<'_> {
    pub(crate) async fn commit(self) -> Result<(), NotCommitted> {
        self.transaction.commit().await.map_err(|error| match code(&error).as_deref() {
            Some("40001" | "40P01") => NotCommitted::Conflict(error),
            Some(code) if !is_outage(code) => NotCommitted::Constraint(error),
            _ => NotCommitted::Store(classify(error)),
        })
    }
}

/// A deferred trigger can raise any code, so it is the server's own troubles that are listed.
fn is_outage(code: &str) -> bool {
    matches!(code.get(..2), Some("08" | "25" | "40" | "53" | "57" | "58" | "XX"))
}

/// A pooler keeps one server for a transaction, so an unnamed statement is safe in one.
fn for_claim<'q>(statement: &SqlStr, claim: &Claim) -> Query<'q, Postgres, PgArguments> {
    let query = sqlx::query(statement.clone()).persistent(false);
    query.bind(&claim.id().as_bytes()[..]).bind(&claim.owner().as_bytes()[..])
}
