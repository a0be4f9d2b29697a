//! What an operator asks of the store. These calls are rare, so none is batched.

use sha2::{Digest, Sha256};
use sqlx::{FromRow, postgres::PgRow};

use super::{
    arguments::Argument::{self, Bytes, Flag, Millis, Number},
    database::{Limit, Query},
    failure::classify,
    index,
    statements::{IS_RUNNING, is_live, steps},
    store::Inner,
};
use crate::store::{
    Change, Claim, Health, RecordId, RecordInfo, Resolution, StoreError,
    sql::{
        self,
        listing::{self, InfoColumns, Scan},
        trusted,
    },
};

const SETTINGS: &str = r#"
    SELECT current_setting('fsync') = 'off', current_setting('synchronous_commit') = 'off',
        relpersistence <> 'p'
    FROM pg_class WHERE oid = '"idempotency_records"'::regclass"#;

/// The planner takes one row in 200 to be unfinished, whatever the statistics say. In a backlog it would
/// sort all the rest for each page.
const IN_ORDER: &str =
    "SET LOCAL enable_sort = off; SET LOCAL enable_seqscan = off; SET LOCAL jit = off;";

impl Inner {
    fn has_steps(&self) -> bool {
        self.handler_sql.check().is_ok()
    }

    pub(super) async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>, StoreError> {
        let mut rows = self.run(&self.select("id = $1"), &[Bytes(id.as_bytes())], false).await?;
        rows.pop().map(listing::info).transpose()
    }

    /// The row is locked before its lease is judged. A renewal is then either seen, since the
    /// function reads afresh, or finds the owner gone.
    pub(super) async fn resolve(&self, resolution: &Resolution) -> Result<bool, StoreError> {
        let earlier = if resolution.is_ttl_exact() { "NULL" } else { "expires_at" };
        let update = format!(
            r#"UPDATE "idempotency_records" SET owner = NULL,
            expires_at = greatest({earlier}, clock_timestamp() + $7 * interval '1 ms')"#
        );
        let drop_steps = if self.has_steps() { ", steps = NULL" } else { "" };
        let (write, argument_count) = match resolution.change() {
            Change::Finish(_) => (format!("{update}, response = $8 {drop_steps}"), 8),
            Change::Steps(_) => (format!("{update}, steps = $8"), 8),
            Change::Forget => (r#"DELETE FROM "idempotency_records""#.into(), 6),
        };
        let sql = format!(
            r#"{write}
            WHERE id = (SELECT id FROM "idempotency_records" WHERE id = $1 FOR UPDATE)
                AND fingerprint = $2 AND attempt = $3 AND (response IS NOT NULL) = $4
                AND coalesce({}, '') = $5 AND {} = $6
                AND expires_at > clock_timestamp() AND NOT {IS_RUNNING}
            RETURNING true"#,
            steps(self.has_steps()),
            millis("expires_at"),
        );
        let seen = resolution.condition();
        let arguments = [
            Bytes(resolution.seen().id().as_bytes()),
            Bytes(seen.fingerprint),
            Number(seen.attempt.into()),
            Flag(seen.is_finished),
            Bytes(seen.steps),
            Millis(seen.expires_at),
            Millis(resolution.ttl_millis()),
            Bytes(resolution.bytes()),
        ];
        Ok(!self.run::<(bool,)>(&sql, &arguments[..argument_count], true).await?.is_empty())
    }

    /// It locks the row as [`resolve`](Self::resolve) does. The expiry moves in a write of its own, or
    /// the trigger `clear_steps` would take this for a new record. That write is also the renewal that
    /// answers a call which is sent again.
    pub(super) async fn resume(
        &self,
        claim: &Claim,
        seen: &RecordInfo,
    ) -> Result<bool, StoreError> {
        let sql = format!(
            r#"UPDATE "idempotency_records" SET owner = $2, attempt = least(attempt, 2147483646) + 1
            WHERE id = (SELECT id FROM "idempotency_records" WHERE id = $1 FOR UPDATE)
                AND $3 AND response IS NULL AND owner IS DISTINCT FROM $2
                AND fingerprint = $4 AND attempt = $5 AND sha256(coalesce({}, '')) = $6 AND {} = $7
                AND expires_at > clock_timestamp() AND NOT {IS_RUNNING};

            UPDATE "idempotency_records"
            SET expires_at = greatest(expires_at, clock_timestamp() + $8 * interval '1 ms'),
                lease_until = clock_timestamp() + $9 * interval '1 ms'
            WHERE id = $1 AND owner = $2 AND response IS NULL RETURNING true"#,
            steps(self.has_steps()),
            millis("expires_at"),
        );
        let seen = seen.condition();
        // Two statements take their values as text, and steps must stay out of a statement log.
        let steps = Sha256::digest(seen.steps);
        let arguments = [
            Bytes(claim.id().as_bytes()),
            Bytes(claim.owner().as_bytes()),
            Flag(seen.is_lapsed),
            Bytes(seen.fingerprint),
            Number(seen.attempt.into()),
            Bytes(&steps),
            Millis(seen.expires_at),
            Millis(claim.unfinished_millis()),
            Millis(claim.lease_millis()),
        ];
        let limit = Limit::after(claim.timeout());
        let rows =
            self.writer.database.run(None, &self.query(&sql, false), &arguments, limit).await?;
        Ok(!rows.is_empty())
    }

    pub(super) async fn health(&self) -> Result<Health, StoreError> {
        let (lacks_fsync, commits_early, is_unlogged) =
            self.run(SETTINGS, &[], false).await?.pop().unwrap_or_default();
        let invalid: Vec<(String, bool)> = self.run(&index::invalid(), &[], false).await?;
        let invalid = invalid
            .first()
            .map(|(name, has_another)| index::advice(name, *has_another, &self.table));
        Ok(sql::health([
            (lacks_fsync, "fsync is off, so a power cut can lose records"),
            (commits_early, "synchronous_commit is off, so a crash loses the latest records"),
            (is_unlogged, "the table is unlogged, so a crash or a failover empties it"),
            (!self.has_steps(), "the table lacks the migration, so steps are refused"),
            (invalid.is_some(), invalid.as_deref().unwrap_or_default()),
        ]))
    }

    fn select(&self, condition: &str) -> String {
        let lease_until = r#"greatest(lease_until, (
            SELECT lease_until FROM "idempotency_records_leases" renewal
            WHERE renewal.id = record.id AND renewal.owner = record.owner))"#;
        format!(
            r#"SELECT id, fingerprint, attempt::bigint, {IS_RUNNING}, response, {}, {},
                CASE WHEN response IS NULL AND owner IS NOT NULL THEN {} END
            FROM "idempotency_records" record WHERE {condition} AND {} ORDER BY id"#,
            steps(self.has_steps()),
            millis("expires_at"),
            millis(lease_until),
            is_live(),
        )
    }

    fn query(&self, sql: &str, has_responses: bool) -> Query {
        Query { sql: trusted(self.table.apply(sql)), can_skip_prelude: false, has_responses }
    }

    async fn run<T: for<'r> FromRow<'r, PgRow>>(
        &self,
        sql: &str,
        arguments: &[Argument<'_>],
        has_responses: bool,
    ) -> Result<Vec<T>, StoreError> {
        let statement = self.query(sql, has_responses);
        let limit = Limit::after(Claim::DEFAULT_TIMEOUT);
        let rows = self.writer.database.run(None, &statement, arguments, limit);
        rows.await?.iter().map(|row| T::from_row(row).map_err(classify)).collect()
    }
}

fn millis(time: &str) -> String {
    format!("(least(extract(epoch FROM {time}), 1e15) * 1000)::bigint")
}

impl Scan for Inner {
    async fn has_index(&self) -> Result<bool, StoreError> {
        Ok(self.run(index::EXISTS, &[], false).await?.pop() == Some((true,)))
    }

    async fn ids_after(
        &self,
        id: &[u8],
        count: usize,
        by_index: bool,
    ) -> Result<Vec<(Vec<u8>, bool)>, StoreError> {
        let filter = if by_index { index::PREDICATE } else { "true" };
        let sql = format!(
            r#"{IN_ORDER} SELECT id, response IS NULL FROM "idempotency_records"
            WHERE id > $1 AND {filter} ORDER BY id LIMIT {count}"#
        );
        self.run(&sql, &[Bytes(id)], false).await
    }

    async fn unfinished_in(
        &self,
        after: &[u8],
        last: &[u8],
    ) -> Result<Vec<InfoColumns>, StoreError> {
        let sql = self.select(&format!("id > $1 AND id <= $2 AND {}", index::PREDICATE));
        self.run(&format!("{IN_ORDER} {sql}"), &[Bytes(after), Bytes(last)], false).await
    }
}
