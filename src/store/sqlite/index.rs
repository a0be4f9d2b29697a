//! Builds the index of unfinished records, once a store is used for tracking.
//!
//! Every request writes to it twice. So a table that tracks nothing goes without.

use std::sync::Arc;

use sqlx::SqlitePool;

use super::{error::when_free, statements::Schema, writer::Writer};
use crate::store::StoreError;

const CREATE: &str = r#"CREATE INDEX IF NOT EXISTS "idempotency_records_unfinished" ON "idempotency_records" (id) WHERE response IS NULL"#;

const EXISTS: &str =
    "SELECT count(*) > 0 FROM sqlite_schema WHERE name = 'idempotency_records_unfinished'";

const READ_ALL: &str = r#"SELECT 1 FROM "idempotency_records" NOT INDEXED WHERE attempt < 0"#;

pub(super) async fn ensure(
    readers: SqlitePool,
    writer: Arc<Writer>,
    schema: Schema,
    creates: bool,
) {
    let error = match try_once(&readers, &writer, &schema, creates).await {
        Ok(true) => return,
        Ok(false) => "the store may not change the schema".into(),
        Err(error) => error.to_string(),
    };
    let sql = schema.table.apply(CREATE);
    tracing::warn!(error, "listing unfinished records reads the whole table; run {sql}");
}

pub(super) async fn exists(readers: &SqlitePool, schema: &Schema) -> Result<bool, StoreError> {
    when_free(|| sqlx::query_scalar(schema.apply(EXISTS)).fetch_one(readers)).await
}

/// Returns whether the index is there.
async fn try_once(
    readers: &SqlitePool,
    writer: &Writer,
    schema: &Schema,
    creates: bool,
) -> Result<bool, StoreError> {
    let is_there = exists(readers, schema).await?;
    if is_there || !creates {
        return Ok(is_there);
    }
    // The build holds the write lock while it reads the table, so that should not come from the disk.
    when_free(|| sqlx::query(schema.apply(READ_ALL)).execute(readers)).await?;
    let create = || async {
        sqlx::query(schema.apply(CREATE)).execute(writer.connection().await.get().await?).await
    };
    when_free(create).await.map(|_| true)
}
