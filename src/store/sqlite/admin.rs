//! What an operator asks of the store. These calls are rare, so none is batched.

use sqlx::{Connection as _, SqliteConnection};

use super::{
    connection::ALWAYS_FITS,
    error::{when_free, write_when_free},
    index,
    statements::{FINGERPRINT, NOW, is_expired},
    store::Inner,
};
use crate::store::{
    Change, Claim, Health, RecordId, RecordInfo, Resolution, StoreError,
    sql::{
        self,
        listing::{self, InfoColumns, Scan},
    },
};

/// A trial must be held to `max_bytes`. A small one fits in the gaps of a file that refuses most keys.
pub(super) const TRIAL_BYTES: usize = ALWAYS_FITS + 1;

impl Inner {
    pub(super) async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>, StoreError> {
        let select = || {
            let query = sqlx::query_as(self.select("id = ?"));
            query.bind(&id.as_bytes()[..]).fetch_optional(&self.readers)
        };
        when_free(select).await?.map(listing::info).transpose()
    }

    pub(super) async fn resolve(&self, resolution: &Resolution) -> Result<bool, StoreError> {
        let write =
            || async { self.write(self.writer.connection().await.get().await?, resolution).await };
        write_when_free(write).await
    }

    /// If the claim already owns the record, as when it is sent again, this only renews it.
    pub(super) async fn resume(
        &self,
        claim: &Claim,
        seen: &RecordInfo,
    ) -> Result<bool, StoreError> {
        let sql = self.schema.apply(&format!(
            r#"UPDATE "idempotency_records"
            SET owner = ?2, attempt = min(attempt + (owner IS NOT ?2), 2147483647),
                expires_at = max(expires_at, {NOW} + ?8), lease_until = {NOW} + ?9
            WHERE id = ?1 AND response IS NULL AND (owner IS ?2
                OR ?3 AND {FINGERPRINT} = ?4 AND attempt = ?5 AND coalesce({}, x'') = ?6
                    AND expires_at = ?7 AND expires_at > {NOW} AND lease_until <= {NOW})"#,
            self.schema.steps()
        ));
        let seen = seen.condition();
        let write = || async {
            let query = (sqlx::query(sql.clone()).bind(&claim.id().as_bytes()[..]))
                .bind(&claim.owner().as_bytes()[..])
                .bind(seen.is_lapsed)
                .bind(seen.fingerprint)
                .bind(seen.attempt)
                .bind(seen.steps)
                .bind(seen.expires_at as i64)
                .bind(claim.unfinished_millis() as i64)
                .bind(claim.lease_millis() as i64);
            query.execute(self.writer.connection().await.get().await?).await
        };
        Ok(write_when_free(write).await?.rows_affected() > 0)
    }

    async fn write(
        &self,
        connection: &mut SqliteConnection,
        resolution: &Resolution,
    ) -> sqlx::Result<bool> {
        let update = format!(
            r#"UPDATE "idempotency_records"
            SET owner = NULL, lease_until = 0, expires_at = max({}, {NOW} + ?7)"#,
            if resolution.is_ttl_exact() { "0" } else { "expires_at" }
        );
        let write = match resolution.change() {
            Change::Finish(_) => format!("{update}, response = ?8, fingerprint = {FINGERPRINT}"),
            Change::Steps(_) => update,
            Change::Forget => r#"DELETE FROM "idempotency_records""#.into(),
        };
        let sql = self.schema.apply(&format!(
            "{write} WHERE id = ?1 AND {FINGERPRINT} = ?2 AND attempt = ?3
                AND (response IS NOT NULL) = ?4 AND (?4 OR coalesce({}, x'') = ?5)
                AND expires_at = ?6 AND expires_at > {NOW} AND lease_until <= {NOW}",
            self.schema.steps()
        ));
        let (id, seen) = (&resolution.seen().id().as_bytes()[..], resolution.condition());
        let query = (sqlx::query(sql).bind(id).bind(seen.fingerprint).bind(seen.attempt))
            .bind(seen.is_finished)
            .bind(seen.steps)
            .bind(seen.expires_at as i64)
            .bind(resolution.ttl_millis() as i64)
            .bind(resolution.bytes());

        let mut transaction = connection.begin_with("BEGIN IMMEDIATE").await?;
        let applied = query.execute(&mut *transaction).await?.rows_affected() > 0;
        if let (true, Change::Steps(steps)) = (applied, resolution.change()) {
            let sql = r#"INSERT INTO "idempotency_records_saved_steps" VALUES (?2, 0, ?1)
                ON CONFLICT (record_id) DO UPDATE SET steps = ?1"#;
            let query = sqlx::query(self.schema.apply(sql)).bind(steps.as_bytes()).bind(id);
            query.execute(&mut *transaction).await?;
        }
        if applied && self.schema.has_steps && matches!(resolution.change(), Change::Finish(_)) {
            let sql = r#"DELETE FROM "idempotency_records_saved_steps" WHERE record_id = ?"#;
            sqlx::query(self.schema.apply(sql)).bind(id).execute(&mut *transaction).await?;
        }
        transaction.commit().await.map(|()| applied)
    }

    pub(super) async fn health(&self) -> Result<Health, StoreError> {
        let settings = "SELECT file = '', synchronous < 2
            FROM pragma_synchronous, pragma_database_list WHERE name = 'main'";
        let read = || async {
            sqlx::query_as(settings).fetch_one(self.writer.connection().await.get().await?).await
        };
        let (is_in_memory, syncs_late) = when_free(read).await?;
        Ok(sql::health([
            (is_in_memory, "the database is in memory, so a restart loses every record"),
            (syncs_late, "synchronous is below FULL, so a power cut loses the latest records"),
            (!self.schema.has_steps, "the table lacks the migration, so steps are refused"),
        ]))
    }

    fn select(&self, condition: &str) -> sqlx::SqlStr {
        self.schema.apply(&format!(
            r#"SELECT id, {FINGERPRINT}, attempt, lease_until > {NOW}, response,
                iif(response IS NULL, {}, NULL), expires_at, nullif(lease_until, 0)
            FROM "idempotency_records" WHERE {condition} AND NOT {} ORDER BY id"#,
            self.schema.steps(),
            is_expired()
        ))
    }
}

impl Scan for Inner {
    async fn has_index(&self) -> Result<bool, StoreError> {
        index::exists(&self.readers, &self.schema).await
    }

    async fn ids_after(
        &self,
        id: &[u8],
        count: usize,
        by_index: bool,
    ) -> Result<Vec<(Vec<u8>, bool)>, StoreError> {
        // `typeof` reads no more than the row's header, however large the response.
        let select = match by_index {
            true => {
                r#"SELECT id, true FROM "idempotency_records" WHERE id > ? AND response IS NULL"#
            }
            false => {
                r#"SELECT id, typeof(response) = 'null' FROM "idempotency_records" WHERE id > ?"#
            }
        };
        let sql = self.schema.apply(&format!("{select} ORDER BY id LIMIT {count}"));
        when_free(|| sqlx::query_as(sql.clone()).bind(id).fetch_all(&self.readers)).await
    }

    async fn unfinished_in(
        &self,
        after: &[u8],
        last: &[u8],
    ) -> Result<Vec<InfoColumns>, StoreError> {
        let sql = self.select("id > ? AND id <= ? AND response IS NULL");
        when_free(|| sqlx::query_as(sql.clone()).bind(after).bind(last).fetch_all(&self.readers))
            .await
    }
}
