use std::{sync::Arc, time::Duration};

use sqlx::{
    ConnectOptions, Connection, PgPool,
    postgres::{PgConnectOptions, PgPoolOptions},
};

use super::{
    batches::Writer,
    commit::Commit,
    connections::Connections,
    database::{Database, Limit},
    failure::classify,
    handler_sql::HandlerSql,
    lookups::Lookups,
    schema, server,
    statements::Statements,
    store::{Inner, PostgresStore},
    url,
};
use crate::store::{
    StoreError, StoreErrorKind,
    sql::{
        DEFAULT_TABLE, SWEEP_INTERVAL, Sweeper, Table, batch::Batcher, listing::UnfinishedIndex,
    },
};

const CONNECTIONS: u32 = 16;
const RENEWAL_CONNECTIONS: u32 = 2;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const SWEEP_TIMEOUT: Duration = Duration::from_secs(30);

/// The settings of a [`PostgresStore`].
///
/// ```no_run
/// # async fn run(pool: sqlx::PgPool) -> Result<(), tower_idempotency::store::StoreError> {
/// let store = tower_idempotency::PostgresStore::builder()
///     .table("billing.idempotency")
///     .create_schema(false)
///     .with_pool(pool)
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct PostgresStoreBuilder {
    table: String,
    creates_schema: bool,
    prepares: Option<bool>,
    sweep_interval: Duration,
}

impl PostgresStore {
    /// Connects with a pool of up to 16 connections, and creates the schema if it is missing. If the server
    /// admits fewer, calls and renewals share those that are open.
    ///
    /// For TLS, add `?sslmode=verify-full`, and `&sslrootcert=PATH` for a root of your own.
    /// No other mode authenticates the server: unlike libpq, sqlx trusts the system's roots too.
    ///
    /// # Errors
    ///
    /// If the URL, the password or the schema is wrong, or the server is out of reach.
    pub async fn connect(url: &str) -> Result<Self, StoreError> {
        Self::builder().connect(url).await
    }

    /// Starts a store with other settings, or on a pool that you already have.
    pub fn builder() -> PostgresStoreBuilder {
        PostgresStoreBuilder::new()
    }
}

impl PostgresStoreBuilder {
    fn new() -> Self {
        Self {
            table: DEFAULT_TABLE.into(),
            creates_schema: true,
            prepares: None,
            sweep_interval: SWEEP_INTERVAL,
        }
    }

    /// The table's name, which a schema's name and a dot may precede. Each has up to 50 of `a-z`,
    /// `0-9` and `_`. Default: `idempotency_records`.
    ///
    /// The names of a second table and of a few functions start with it.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.table = name.into();
        self
    }

    /// Whether to create what the schema lacks, which is safe when many instances start at once.
    /// Default: yes. Otherwise run [`schema_sql`](Self::schema_sql) yourself.
    pub fn create_schema(mut self, creates: bool) -> Self {
        self.creates_schema = creates;
        self
    }

    /// Whether to prepare statements. By default they are, unless a pooler is detected. In any case
    /// preparing stops if the server's errors show that there is one.
    ///
    /// Without them, values travel in the statement's text as hex, so a statement log holds the
    /// responses.
    pub fn prepare_statements(mut self, prepares: bool) -> Self {
        self.prepares = Some(prepares);
        self
    }

    /// About how often this instance deletes expired rows, 1,000 at a time. Default: 30 seconds.
    ///
    /// An expired row is never replayed, so a long interval costs only space. It lets a serverless
    /// database go to sleep. Connecting fails if it is zero.
    pub fn sweep_interval(mut self, interval: Duration) -> Self {
        self.sweep_interval = interval;
        self
    }

    /// The whole schema as plain SQL, for your own migrations. It can be run more than once.
    ///
    /// # Errors
    ///
    /// If the table's name is invalid.
    pub fn schema_sql(&self) -> Result<String, StoreError> {
        Ok(schema::whole(&Table::new(&self.table, true)?))
    }

    /// The additions to version 1 of the schema as plain SQL, for tables that you already have.
    ///
    /// It can be run more than once, and while instances serve. Until then the store works, and a
    /// call that needs an addition fails with an error that says so. Restart each instance afterwards:
    /// a store looks for the additions only as it connects.
    ///
    /// # Errors
    ///
    /// If the table's name is invalid.
    pub fn migration_sql(&self) -> Result<String, StoreError> {
        Ok(schema::migration(&Table::new(&self.table, true)?))
    }

    /// Connects, as [`PostgresStore::connect`] does.
    ///
    /// # Errors
    ///
    /// If the URL, the password or the schema is wrong, or the server is out of reach.
    pub async fn connect(mut self, url: &str) -> Result<PostgresStore, StoreError> {
        let url::Parsed { options, names_pooler } = url::parse(url)?;
        if names_pooler {
            self.prepares.get_or_insert(false);
        }
        let options = options.extra_float_digits(None).disable_statement_logging();
        // A pool would retry, and then report a timeout in place of the cause.
        let first =
            tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await.map_err(|_| {
                StoreError::new(StoreErrorKind::Unavailable, "PostgreSQL did not answer in time")
            })?;
        let first = first.map_err(|error| classify(error).context("cannot connect to PostgreSQL"));
        first?.close().await.map_err(classify)?;

        let pool = PgPoolOptions::new().max_connections(CONNECTIONS).test_before_acquire(false);
        self.start(Connections::own(pool.connect_lazy_with(options), None)).await
    }

    /// Uses a pool of sqlx 0.9 that the application already has.
    ///
    /// Up to two more connections are opened with the pool's settings, so that handlers that
    /// exhaust it cannot starve lease renewals. If the server refuses those, renewals use the pool.
    ///
    /// Prefer [`connect`](Self::connect). sqlx pings each connection that returns to your pool, with no
    /// timeout. That costs a round trip, and a connection that goes silent just then keeps its place until
    /// TCP gives up.
    ///
    /// Behind PgBouncer, the pool needs `PgConnectOptions::extra_float_digits(None)`, or PgBouncer needs
    /// `ignore_startup_parameters = extra_float_digits`. Turn off the pool's statement logging too, or slow
    /// statements are logged with their responses.
    ///
    /// # Errors
    ///
    /// If the schema is missing or wrong, or the server is out of reach.
    pub async fn with_pool(self, pool: PgPool) -> Result<PostgresStore, StoreError> {
        self.start(Connections::shared(pool)).await
    }

    async fn start(self, connections: Connections) -> Result<PostgresStore, StoreError> {
        let pool = connections.pool.clone();
        let table = Table::new(&self.table, true)?;
        if self.sweep_interval.is_zero() {
            return Err(StoreError::misconfigured("sweep_interval must not be zero"));
        }
        let most = connections.max().saturating_add(RENEWAL_CONNECTIONS);
        server::log_cautions(&pool.connect_options(), most);
        server::check_writable(&pool).await?;
        let (table, abilities) =
            schema::ensure(&pool, &table, &self.table, self.creates_schema).await?;
        let prepares = match self.prepares {
            Some(prepares) => prepares,
            None => server::is_direct(&pool).await,
        };

        let renewals = (pool.options().clone().min_connections(0))
            .max_connections(RENEWAL_CONNECTIONS)
            .connect_lazy_with(PgConnectOptions::clone(&pool.connect_options()));
        let connections = Arc::new(connections);
        let renewals = Arc::new(Connections::own(renewals, Some(connections.clone())));
        let [writer, renewal_writer] = [connections, renewals].map(|connections| {
            let database = Database::new(connections, &table, prepares);
            Arc::new(Writer::new(database, Statements::new(&table, abilities.has_steps)))
        });
        let swept = writer.clone();
        let sweeper = Sweeper::start(self.sweep_interval, move || {
            let writer = swept.clone();
            async move { writer.calls(Limit::after(SWEEP_TIMEOUT)).sweep().await }
        });
        let commit = Commit::new(&table);
        Ok(PostgresStore(Arc::new(Inner {
            writes: Batcher::new(writer.clone()),
            lookups: Lookups::new(writer.clone()),
            renewals: Batcher::new(renewal_writer.clone()),
            writer,
            renewal_writer,
            commit,
            handler_sql: HandlerSql::new(&table, &self.table, abilities),
            index: UnfinishedIndex::new(self.creates_schema),
            table,
            _sweeper: sweeper,
        })))
    }
}
