use std::path::Path;

use sqlx::{
    SqlitePool,
    sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous},
};
use tokio::sync::Mutex;

use super::{
    connection::Connection,
    error::{BUSY_TIMEOUT, when_free},
    setup,
    statements::Schema,
    store::SqliteStore,
    writer::Writer,
};
use crate::store::{
    StoreError,
    sql::{DEFAULT_TABLE, Table},
};

const READERS: u32 = 4;

impl SqliteStore {
    /// Opens the file in WAL mode, and creates it and the schema if they are missing.
    ///
    /// # Errors
    ///
    /// If the file cannot be opened or written, or is not a database.
    pub async fn open(path: impl AsRef<Path>) -> Result<Self, StoreError> {
        Self::builder().open(path).await
    }

    /// Starts a store with other settings, or on a pool that you already have.
    pub fn builder() -> SqliteStoreBuilder {
        SqliteStoreBuilder { table: DEFAULT_TABLE.into(), creates_schema: true, max_bytes: None }
    }
}

/// The settings of a [`SqliteStore`].
///
/// ```no_run
/// # async fn run() -> Result<(), tower_idempotency::store::StoreError> {
/// let store = tower_idempotency::SqliteStore::builder().table("keys").open("app.db").await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct SqliteStoreBuilder {
    table: String,
    creates_schema: bool,
    max_bytes: Option<u64>,
}

impl SqliteStoreBuilder {
    /// The table's name: up to 50 of `a-z`, `0-9` and `_`. Default: `idempotency_records`.
    ///
    /// The names of the store's other tables, its index, view and triggers start with it.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.table = name.into();
        self
    }

    /// Whether to create the file and what the schema lacks. Default: yes. Otherwise run
    /// [`schema_sql`](Self::schema_sql) yourself, and put the file in WAL mode.
    pub fn create_schema(mut self, creates: bool) -> Self {
        self.creates_schema = creates;
        self
    }

    /// The size at which the store refuses new keys. Default: no limit.
    ///
    /// Deleting takes disk space too, so a store that has filled its disk stays full. One that has
    /// reached this limit refuses new keys until records expire, and still replays. The limit
    /// counts every table in the file, but not the write-ahead log beside it.
    ///
    /// Work that has started may take the file past the limit, so that it can finish: takeovers,
    /// resumes and an operator's changes, and each record's response and steps up to 8 KiB. Leave
    /// disk space for the responses of all unfinished records.
    pub fn max_bytes(mut self, limit: u64) -> Self {
        self.max_bytes = Some(limit);
        self
    }

    /// The whole schema as plain SQL, for your own migrations.
    ///
    /// # Errors
    ///
    /// If the table's name is invalid.
    pub fn schema_sql(&self) -> Result<String, StoreError> {
        let version_1 = Table::new(&self.table, false)?.apply(setup::VERSION_1);
        Ok(format!("{version_1}\n{}", self.migration_sql()?))
    }

    /// The additions to version 1 of the schema as plain SQL, for tables that you already have.
    ///
    /// It can be run more than once, and while instances serve. Until then the store works, but
    /// refuses steps. Restart each instance afterwards: a store looks for the additions only as it opens.
    ///
    /// It reads no record, and needs a few pages of free disk, even past [`max_bytes`](Self::max_bytes).
    ///
    /// # Errors
    ///
    /// If the table's name is invalid.
    pub fn migration_sql(&self) -> Result<String, StoreError> {
        Ok(Table::new(&self.table, false)?.apply(setup::ADDITIONS))
    }

    /// Opens the file that `sqlite:PATH` or `sqlite://PATH` names.
    ///
    /// # Errors
    ///
    /// As [`open`](Self::open), or if the URL has a login or parameters.
    pub async fn connect(self, url: &str) -> Result<SqliteStore, StoreError> {
        self.open(path_of(url)?).await
    }

    /// Opens a file, as [`SqliteStore::open`] does.
    ///
    /// # Errors
    ///
    /// If the file cannot be opened or written, or is not a database.
    pub async fn open(self, path: impl AsRef<Path>) -> Result<SqliteStore, StoreError> {
        let path = path.as_ref();
        // A file that does have such a name may hold records.
        if path.to_string_lossy().starts_with("sqlite:") && !path.exists() {
            return Err(StoreError::misconfigured(
                "`open` takes a path, not a URL: leave out `sqlite:`, or use `BoxStore::connect`",
            ));
        }
        if !self.creates_schema && matches!(path.try_exists(), Ok(false)) {
            let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
            return Err(StoreError::misconfigured(format!(
                "cannot open {path:?}: there is no such file"
            )));
        }
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(self.creates_schema)
            .synchronous(SqliteSynchronous::Full)
            .pragma("fullfsync", "ON")
            .busy_timeout(BUSY_TIMEOUT);
        let pool = SqlitePoolOptions::new().max_connections(READERS).test_before_acquire(false);
        let pool = pool.connect_lazy_with(options);

        let context = format!("cannot open {path:?}");
        let pragma =
            if self.creates_schema { "PRAGMA journal_mode = WAL" } else { "PRAGMA journal_mode" };
        let mode = when_free(|| sqlx::query_scalar(pragma).fetch_one(&pool)).await;
        let mode: String = mode.map_err(|error| error.context(&context))?;
        if mode != "wal" && self.creates_schema {
            return Err(StoreError::misconfigured(format!("{context}: it is not a local file")));
        }
        self.with_pool(pool).await
    }

    /// Uses the database of a pool of sqlx 0.9 that the application already has. WAL mode is best.
    ///
    /// Reads go through the pool, and writes through one more connection with its settings. A
    /// handler that holds the file's write lock for longer than a lease keeps leases from being
    /// renewed.
    ///
    /// The pool's journal mode and `synchronous` setting stay, but `FULL` is raised to `EXTRA`. Outside WAL
    /// mode, only that keeps the last commit through a power cut. Unless the pool sets `wal_autocheckpoint`,
    /// the log grows to 64 MiB between checkpoints. That is faster on a large table, but each checkpoint
    /// holds writes for longer.
    ///
    /// # Errors
    ///
    /// If the database cannot be written, is private to each connection, or holds a later version
    /// of the schema.
    pub async fn with_pool(self, pool: SqlitePool) -> Result<SqliteStore, StoreError> {
        let table = Table::new(&self.table, false)?;
        let has_steps =
            self.creates_schema || setup::find_schema(&pool, &table, &self.table).await?;
        let schema = Schema { table, has_steps };
        let connection = Mutex::new(Connection::like(&pool, &schema, self.max_bytes));
        setup::prepare(&connection, &pool, self.creates_schema.then_some(&schema.table)).await?;
        Ok(SqliteStore::start(pool, Writer::new(connection), schema, self.creates_schema))
    }
}

/// Errors quote the path, so whatever could hold a password is refused here.
fn path_of(url: &str) -> Result<&str, StoreError> {
    let bad = || {
        StoreError::misconfigured(
            "a SQLite URL takes only a path after `sqlite:`, with no login or parameters",
        )
    };
    let rest = url.strip_prefix("sqlite:").ok_or_else(bad)?;
    // This is how sqlx's URLs ask for what `open` does anyway.
    let rest = rest.strip_suffix("?mode=rwc").unwrap_or(rest);
    let path = rest.strip_prefix("//").unwrap_or(rest);
    let has_login = path.split_once('@').is_some_and(|(login, _)| login.contains(':'));
    if has_login || path.contains('?') { Err(bad()) } else { Ok(path) }
}
