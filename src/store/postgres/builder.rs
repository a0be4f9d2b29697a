use std::{sync::Arc, time::Duration};

use sqlx::{
    ConnectOptions, Connection, PgPool, Row,
    postgres::{PgConnectOptions, PgPoolOptions},
    raw_sql,
};

use super::{
    Inner, PostgresStore,
    database::{Database, classify},
    statements::Statements,
};
use crate::store::{
    StoreError, StoreErrorKind,
    sql::{DEFAULT_TABLE, Sweeper, Table, check_version, code, trusted},
};

const CONNECTIONS: u32 = 16;
const RENEWAL_CONNECTIONS: u32 = 2;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

const INSPECT: &str = r#"
    SELECT "idempotency_records_version"(), bool_and(has_table_privilege(name, privilege))
    FROM unnest(ARRAY['"idempotency_records"', '"idempotency_records_leases"']) name,
         unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) privilege"#;

/// sqlx sends these as it connects. A pooler keeps them from the server, and sets them later.
const IS_DIRECT: &str = "
    SELECT bool_and(source = 'client') FROM pg_settings WHERE name IN ('DateStyle', 'client_encoding')";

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
}

impl PostgresStoreBuilder {
    pub(super) fn new() -> Self {
        Self { table: DEFAULT_TABLE.into(), creates_schema: true, prepares: None }
    }

    /// The table's name, which a schema's name and a dot may precede. Each has up to 50 of `a-z`,
    /// `0-9` and `_`. Default: `idempotency_records`.
    ///
    /// The names of a second table and of three functions start with it.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.table = name.into();
        self
    }

    /// Whether to create the tables if they are missing, which is safe when many instances start
    /// at once. Default: yes. Otherwise run [`schema_sql`](Self::schema_sql) yourself.
    pub fn create_schema(mut self, creates: bool) -> Self {
        self.creates_schema = creates;
        self
    }

    /// Whether to prepare statements. By default they are, unless a pooler is detected.
    ///
    /// Without them, values travel in the statement's text as hex, so a statement log holds the
    /// responses.
    pub fn prepare_statements(mut self, prepares: bool) -> Self {
        self.prepares = Some(prepares);
        self
    }

    /// The schema as plain SQL, for your own migrations.
    ///
    /// # Errors
    ///
    /// If the table's name is invalid.
    pub fn schema_sql(&self) -> Result<String, StoreError> {
        Ok(Table::new(&self.table, true)?.apply(include_str!("schema.sql")))
    }

    /// Connects, as [`PostgresStore::connect`] does.
    ///
    /// # Errors
    ///
    /// If the URL, the password or the schema is wrong, or the server is out of reach.
    pub async fn connect(self, url: &str) -> Result<PostgresStore, StoreError> {
        let options = parse(url)?.extra_float_digits(None).disable_statement_logging();
        // A pool would retry, and then report a timeout in place of the cause.
        let first =
            tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await.map_err(|_| {
                StoreError::new(StoreErrorKind::Unavailable, "PostgreSQL did not answer in time")
            })?;
        let first = first.map_err(|error| classify(error).context("cannot connect to PostgreSQL"));
        first?.close().await.map_err(classify)?;

        let pool = PgPoolOptions::new().max_connections(CONNECTIONS).test_before_acquire(false);
        self.with_pool(pool.connect_lazy_with(options)).await
    }

    /// Uses a pool of sqlx 0.9 that the application already has.
    ///
    /// Up to two more connections are opened with the pool's settings, so that handlers that
    /// exhaust it cannot starve lease renewals.
    ///
    /// # Errors
    ///
    /// If the schema is missing or wrong, or the server is out of reach.
    pub async fn with_pool(self, pool: PgPool) -> Result<PostgresStore, StoreError> {
        let table = Table::new(&self.table, true)?;
        self.ensure_schema(&pool, &table).await?;
        let prepares = match self.prepares {
            Some(prepares) => prepares,
            None => (raw_sql(IS_DIRECT).fetch_one(&pool).await)
                .is_ok_and(|row| row.try_get(0).unwrap_or(false)),
        };

        let renewals = (pool.options().clone().min_connections(0))
            .max_connections(RENEWAL_CONNECTIONS)
            .connect_lazy_with(PgConnectOptions::clone(&pool.connect_options()));
        let (database, statements) = (Database::new(pool, prepares), Statements::new(&table));
        let (swept, sweep) = (database.clone(), statements.sweep.clone());
        let sweeper = Sweeper::start(move || {
            let (database, sweep) = (swept.clone(), sweep.clone());
            async move { Ok(database.run(&sweep, &[]).await?.count) }
        });
        let renewals = Database::new(renewals, prepares);
        Ok(PostgresStore(Arc::new(Inner { database, renewals, statements, _sweeper: sweeper })))
    }

    async fn ensure_schema(&self, pool: &PgPool, table: &Table) -> Result<(), StoreError> {
        let inspect = || raw_sql(trusted(table.apply(INSPECT))).fetch_one(pool);
        let is_missing = |error| matches!(code(error).as_deref(), Some("42P01" | "42883"));
        let name = &self.table;
        let row = match inspect().await {
            Err(error) if is_missing(&error) && self.creates_schema => {
                // One transaction. An instance that loses the race fails here, and finds the
                // winner's schema.
                let created = raw_sql(trusted(self.schema_sql()?)).execute(pool).await;
                inspect().await.map_err(|error| {
                    let context = format!("cannot create the table {name}");
                    classify(created.err().unwrap_or(error)).context(context)
                })?
            }
            found => found.map_err(|error| {
                classify(error).context(format!("cannot use the table {name} and its functions"))
            })?,
        };
        check_version(row.try_get(0).map_err(classify)?)?;
        if row.try_get(1).map_err(classify)? {
            return Ok(());
        }
        Err(StoreError::misconfigured(format!(
            "the role needs SELECT, INSERT, UPDATE and DELETE on {name} and {name}_leases"
        )))
    }
}

/// No error quotes the URL, which may hold a password.
fn parse(url: &str) -> Result<PgConnectOptions, StoreError> {
    let invalid = "the PostgreSQL URL is invalid";
    let rest = url.strip_prefix("postgres://").or_else(|| url.strip_prefix("postgresql://"));
    let problem = match rest.map(|rest| rest.split_once(['/', '?', '#'])) {
        None => "it must start with postgres://",
        Some(Some((host, tail)))
            if host.contains(':') && !host.contains('@') && has_login(tail) =>
        {
            "a password's /, ? and # must be percent-encoded"
        }
        Some(_) => return url.parse().map_err(|error| classify(error).context(invalid)),
    };
    Err(StoreError::misconfigured(format!("{invalid}: {problem}")))
}

/// Whether an `@` comes before any parameter's value, where only a login's end can put it.
fn has_login(tail: &str) -> bool {
    tail.split('=').next().is_some_and(|start| start.contains('@'))
}
