//! The one connection that writes.

use sqlx::{
    AssertSqlSafe, Connection as _, Executor, SqlStr, SqliteConnection, SqlitePool,
    sqlite::SqliteConnectOptions,
};

use super::{
    call::{Changed, Kind},
    error::{BUSY_TIMEOUT, is_over_limit, over_limit},
    statements::{self, Part, Schema, Writes},
};
use crate::store::sql::Call;

pub(super) const MAX_CALLS: usize = 256;

/// Ids are random, so each new key changes another page of a large index, and a checkpoint copies
/// them all into the file. The longer the log, the more often it is the same page, copied once.
const CHECKPOINT_BYTES: u32 = 64 << 20;
const USUAL_CHECKPOINT_PAGES: u32 = 1000;

/// Work that has started may write a response or steps up to this size, even past `max_bytes`.
pub(super) const ALWAYS_FITS: usize = 8 << 10;

const FILE_BYTES: &str = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";

/// Deleting a record does not shrink the file, but frees pages in it.
const USED_BYTES: &str = "SELECT (page_count - freelist_count) * page_size
    FROM pragma_page_count, pragma_freelist_count, pragma_page_size";

/// How much of what a write removes is overwritten with zeros.
#[derive(Clone, Copy, PartialEq)]
enum Erasure {
    /// Only within pages that are written anyway, so that a row which moves leaves no copy there.
    Cheap,
    /// Freed pages too. That writes a large response's size once more, which a sweep cannot afford.
    Whole,
    /// The application's pool asks for `Whole` at all times.
    Always,
}

pub(super) struct Connection {
    /// Only opens connections, with the application's settings and hooks. A connection that went
    /// back to a pool would be pinged after every batch.
    source: SqlitePool,
    open: Option<SqliteConnection>,
    /// What `open` is set to, once it has been set.
    erasure: Option<Erasure>,
    max_bytes: Option<u64>,
    /// `max_bytes`, or the size that the file had already if that is more. The first write finds it.
    limit: Option<u64>,
    writes: Writes,
    sweep: SqlStr,
}

impl Connection {
    pub(super) fn like(pool: &SqlitePool, schema: &Schema, max_bytes: Option<u64>) -> Self {
        let options = SqliteConnectOptions::clone(&pool.connect_options())
            .busy_timeout(BUSY_TIMEOUT)
            .statement_cache_capacity(192)
            .row_buffer_size(MAX_CALLS + 1)
            // On macOS a plain sync leaves the data in the drive's cache.
            .pragma("fullfsync", "ON")
            // A statement of many rows keeps an undo log, which would otherwise spill to a file.
            .pragma("temp_store", "MEMORY");
        let source = pool.options().clone().min_connections(0).connect_lazy_with(options);
        let (writes, sweep) = (Writes::new(schema.clone()), statements::sweep(&schema.table));
        Self { source, open: None, erasure: None, max_bytes, limit: None, writes, sweep }
    }

    /// For the rare calls outside a batch, among them an operator's, which may erase a response.
    pub(super) async fn get(&mut self) -> sqlx::Result<&mut SqliteConnection> {
        let connection = self.take(Erasure::Whole).await?;
        Ok(self.open.insert(connection))
    }

    async fn take(&mut self, erasure: Erasure) -> sqlx::Result<SqliteConnection> {
        let mut connection = match self.open.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        if self.erasure.is_none_or(|set| set != erasure && set != Erasure::Always) {
            let pragma = match erasure {
                Erasure::Cheap => "PRAGMA secure_delete = FAST",
                Erasure::Whole | Erasure::Always => "PRAGMA secure_delete = ON",
            };
            sqlx::raw_sql(pragma).execute(&mut connection).await?;
            self.erasure = Some(erasure);
        }
        Ok(connection)
    }

    async fn connect(&mut self) -> sqlx::Result<SqliteConnection> {
        let mut connection = self.source.acquire().await?.detach();
        let erases = sqlx::query_scalar::<_, u8>("PRAGMA secure_delete");
        self.erasure = (erases.fetch_one(&mut connection).await? == 1).then_some(Erasure::Always);
        // Outside WAL mode it is the journal's removal that commits, and only `EXTRA` syncs that.
        let is_full = sqlx::query("SELECT 1 FROM pragma_synchronous WHERE synchronous = 2");
        if is_full.fetch_optional(&mut connection).await?.is_some() {
            sqlx::raw_sql("PRAGMA synchronous = EXTRA").execute(&mut connection).await?;
        }
        let page_size = sqlx::query_scalar("PRAGMA page_size");
        let page_size: u32 = page_size.fetch_one(&mut connection).await?;
        // An application that has set this may be copying the log.
        let checkpoint = sqlx::query_scalar::<_, u32>("PRAGMA wal_autocheckpoint");
        if checkpoint.fetch_one(&mut connection).await? == USUAL_CHECKPOINT_PAGES {
            let pages = CHECKPOINT_BYTES / page_size.max(1);
            let checkpoint = AssertSqlSafe(format!("PRAGMA wal_autocheckpoint = {pages}"));
            sqlx::query(checkpoint).execute(&mut connection).await?;
        }
        Ok(connection)
    }

    /// Applies all of `calls` or none. They are sorted by kind.
    pub(super) async fn write(&mut self, calls: &[&Call]) -> sqlx::Result<Vec<Changed>> {
        let forgets = calls.iter().any(|call| matches!(call, Call::Forget(_)));
        let mut connection =
            self.take(if forgets { Erasure::Whole } else { Erasure::Cheap }).await?;
        if let (Some(max_bytes), None) = (self.max_bytes, self.limit) {
            let size: u64 = sqlx::query_scalar(FILE_BYTES).fetch_one(&mut connection).await?;
            self.limit = Some(max_bytes.max(size));
        }
        let result = write(&mut connection, &mut self.writes, calls, self.limit).await;
        // Any other error may mean that the connection's thread has ended.
        if result
            .as_ref()
            .err()
            .is_none_or(|it| it.as_database_error().is_some() || is_over_limit(it))
        {
            self.open = Some(connection);
        }
        result
    }

    pub(super) async fn sweep(&mut self) -> sqlx::Result<u64> {
        let connection = self.take(Erasure::Cheap).await?;
        let sweep = sqlx::query(self.sweep.clone());
        Ok(sweep.execute(self.open.insert(connection)).await?.rows_affected())
    }
}

/// SQLite's own `max_page_count` would also stop the writes that finish a record. So this checks
/// `max_bytes` itself, after writing, and rolls back a batch that holds a new key or a large value.
async fn write(
    connection: &mut SqliteConnection,
    writes: &mut Writes,
    calls: &[&Call],
    max_bytes: Option<u64>,
) -> sqlx::Result<Vec<Changed>> {
    let is_large = |call: &&Call| call.bytes() > ALWAYS_FITS;
    let is_claim = |call: &&Call| matches!(call, Call::Claim(_));
    let max_bytes = max_bytes.filter(|_| calls.iter().any(|call| is_claim(call) || is_large(call)));
    let kinds = || calls.chunk_by(|left, right| left.kind() == right.kind());
    if kinds().count() == 1 && max_bytes.is_none() {
        // A statement is a transaction by itself.
        return write_kind(connection, writes, calls).await;
    }
    let mut transaction = connection.begin_with("BEGIN IMMEDIATE").await?;
    let (mut changed, mut needs_room) = (Vec::with_capacity(calls.len()), false);
    for calls in kinds() {
        let rows = write_kind(&mut transaction, writes, calls).await?;
        // A replay changes no row, and a takeover continues work that has started.
        needs_room |= is_claim(&calls[0]) && rows.iter().any(|(_, attempt, _)| *attempt == 1)
            || !rows.is_empty() && calls.iter().any(is_large);
        changed.extend(rows);
    }
    if needs_room && let Some(max_bytes) = max_bytes {
        let used: u64 = sqlx::query_scalar(USED_BYTES).fetch_one(&mut *transaction).await?;
        if used > max_bytes {
            transaction.rollback().await?;
            return Err(over_limit());
        }
    }
    transaction.commit().await?;
    Ok(changed)
}

async fn write_kind(
    connection: &mut SqliteConnection,
    writes: &mut Writes,
    calls: &[&Call],
) -> sqlx::Result<Vec<Changed>> {
    let kind = calls[0].kind();
    let mut bind = |part| {
        let statement = sqlx::query_as(writes.get(kind, calls.len(), part));
        calls.iter().fold(statement, |statement, call| call.bind(statement))
    };
    // sqlx hands over each returned row between threads, which costs more than writing it. If a count
    // does not tell all, the calls are sent again, as they safely can be.
    if matches!(kind, Kind::Claim { .. } | Kind::Complete { .. })
        && connection.execute(bind(Part::Counted)).await?.rows_affected() == calls.len() as u64
    {
        return Ok(calls.iter().map(|call| (call.id().as_bytes().to_vec(), 1, None)).collect());
    }
    if !matches!(kind, Kind::Claim { is_tracked: true, .. }) {
        // Read to the end, because the commit comes after the rows.
        return bind(Part::Whole).fetch_all(connection).await;
    }
    let mut transaction = connection.begin().await?;
    let changed: Vec<Changed> = bind(Part::Whole).fetch_all(&mut *transaction).await?;
    if changed.iter().any(|(_, attempt, _)| *attempt > 1) {
        transaction.execute(bind(Part::Expiries)).await?;
    }
    transaction.commit().await.map(|()| changed)
}
