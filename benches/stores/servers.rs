//! Starts each store's server, with fsync on for SQL, and looks into it.

use std::{
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::Duration,
};

use redis::{IntoConnectionInfo, io::tcp::TcpSettings};
use sqlx::{
    Connection, Executor, PgPool, SqliteConnection, SqlitePool,
    postgres::PgPoolOptions,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};
use tower_idempotency::BoxStore;

use crate::{
    by_hand::{Commands, RESPONSE},
    harness::{Postgres, Proxy, Redis, Scratch, execute},
    workload::runtime,
};

/// Seeding goes in steps of this many rows, which keeps the logs small.
const SEED_STEP: u64 = 1_000_000;

/// For how long a neighbour has the store to itself.
const HELD: Duration = Duration::from_millis(40);

pub(crate) enum Server {
    /// With the URL of a database.
    Postgres(Arc<Postgres>, String),
    Sqlite(Scratch),
    Redis(Arc<Redis>),
}

impl Server {
    pub(crate) async fn start(name: &str) -> Self {
        let server = match name {
            "postgres" => {
                let server = Postgres::start(Scratch::new(), &["fsync=on".into()]);
                let url = server.url("postgres");
                Self::Postgres(Arc::new(server), url)
            }
            "sqlite" => Self::Sqlite(Scratch::new()),
            _ => Self::Redis(Arc::new(Redis::start(""))),
        };
        server.store().await;
        server
    }

    /// The same server with a new table. Redis has only the one.
    pub(crate) async fn with_new_table(&self) -> Self {
        let server = match self {
            Self::Postgres(server, _) => Self::Postgres(server.clone(), server.database().await),
            Self::Sqlite(_) => Self::Sqlite(Scratch::new()),
            Self::Redis(server) => Self::Redis(server.clone()),
        };
        server.store().await;
        server
    }

    /// This also creates the table.
    pub(crate) async fn store(&self) -> BoxStore {
        let url = match self {
            Self::Postgres(_, url) => url.clone(),
            Self::Sqlite(scratch) => format!("sqlite:{}", scratch.file("store.db")),
            Self::Redis(server) => server.url(),
        };
        BoxStore::connect(&url).await.unwrap()
    }

    /// A store behind a proxy that adds to each round trip. SQLite cannot be away.
    pub(crate) async fn store_away(&self, round_trip: Duration) -> (BoxStore, Option<Proxy>) {
        let (port, url) = match self {
            Self::Postgres(server, url) => (server.port(), url.clone()),
            Self::Sqlite(_) => return (self.store().await, None),
            Self::Redis(server) => (server.port, server.url()),
        };
        let proxy = Proxy::start(port);
        let url = url.replace(&format!(":{port}"), &format!(":{}", proxy.port()));
        let store = BoxStore::connect(&url).await.unwrap();
        proxy.delay(round_trip / 2);
        (store, Some(proxy))
    }

    /// Keeps Redis or SQLite busy for four fifths of the time, until the result is dropped.
    pub(crate) fn start_neighbour(&self) -> mpsc::Sender<()> {
        let mut hold: Box<dyn FnMut() + Send> = match self {
            Self::Redis(server) => {
                let spin = "local function now()
                        local time = redis.call('TIME')
                        return time[1] * 1e6 + time[2]
                    end
                    local start = now()
                    while now() - start < ARGV[1] * 1000 do end";
                let (mut connection, mut eval) = (server.connection(), redis::cmd("EVAL"));
                eval.arg((spin, 0, HELD.as_millis() as u64));
                Box::new(move || drop(eval.exec(&mut connection)))
            }
            Self::Sqlite(scratch) => {
                let (runtime, url) = (runtime(), format!("sqlite:{}", scratch.file("store.db")));
                let mut connection = None;
                Box::new(move || {
                    let connect = || runtime.block_on(SqliteConnection::connect(&url)).unwrap();
                    let connection = connection.get_or_insert_with(connect);
                    // The store may hold the lock without a gap.
                    if runtime.block_on(connection.execute("BEGIN IMMEDIATE")).is_ok() {
                        thread::sleep(HELD);
                        runtime.block_on(connection.execute("ROLLBACK")).unwrap();
                    }
                })
            }
            Self::Postgres(..) => unreachable!("PostgreSQL is the limit without help"),
        };
        let (stop, stopped) = mpsc::channel();
        thread::spawn(move || {
            while stopped.recv_timeout(HELD / 4) == Err(RecvTimeoutError::Timeout) {
                hold();
            }
        });
        stop
    }

    /// How many hand-made batches are under way at once.
    pub(crate) fn senders(&self) -> usize {
        if let Self::Sqlite(_) = self { 1 } else { 2 }
    }

    pub(crate) async fn commands(&self) -> Commands {
        match self {
            Self::Postgres(_, url) => Commands::Postgres(postgres_pool(url).await),
            Self::Sqlite(scratch) => Commands::Sqlite(sqlite_pool(scratch).await),
            Self::Redis(server) => {
                let info = server.url().into_connection_info().unwrap();
                let info = info.set_tcp_settings(TcpSettings::default().set_nodelay(true));
                let config = redis::AsyncConnectionConfig::new().set_response_timeout(None);
                let client = redis::Client::open(info).unwrap();
                let connection = client.get_multiplexed_async_connection_with_config(&config);
                Commands::Redis(connection.await.unwrap())
            }
        }
    }

    /// Adds finished records that last a day.
    pub(crate) async fn seed(&self, rows: u64) {
        for done in (0..rows).step_by(SEED_STEP as usize) {
            self.insert(SEED_STEP.min(rows - done)).await;
        }
        if let Self::Postgres(_, url) = self {
            for tidy in ["VACUUM ANALYZE", "CHECKPOINT"] {
                execute(url, tidy).await;
            }
        }
    }

    async fn insert(&self, rows: u64) {
        match self {
            Self::Postgres(_, url) => {
                let insert = "INSERT INTO idempotency_records
                        (expires_at, lease_until, attempt, id, fingerprint, owner, response)
                    SELECT clock_timestamp() + '1 day', now(), 1, id, id || id, id, $2
                    FROM generate_series(1, $1) n, decode(md5(n::text || now()), 'hex') id";
                let insert = sqlx::query(insert).bind(rows as i64).bind(RESPONSE);
                insert.execute(&postgres_pool(url).await).await.unwrap();
            }
            Self::Sqlite(scratch) => {
                let insert = "PRAGMA cache_size = -500000;
                    WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers LIMIT ?)
                    INSERT INTO idempotency_records SELECT randomblob(16), zeroblob(32), zeroblob(16),
                        1, (unixepoch() + 86400) * 1000 + n, 0, ? FROM numbers;
                    PRAGMA wal_checkpoint(TRUNCATE)";
                let insert = sqlx::query(insert).bind(rows as i64).bind(RESPONSE);
                insert.execute(&sqlite_pool(scratch).await).await.unwrap();
            }
            Self::Redis(server) => {
                let script = r"for n = 1, ARGV[1] do
                    local key = 'idempotency:' .. redis.sha1hex(n .. ARGV[3]):sub(1, 32)
                    redis.call('SET', key, '\1F' .. string.rep('x', 52) .. ARGV[2], 'EX', 86400)
                end";
                let mut insert = redis::cmd("EVAL");
                insert
                    .arg((script, 0, rows, RESPONSE, fastrand::u64(..)))
                    .exec(&mut server.connection())
                    .unwrap();
            }
        }
    }

    pub(crate) async fn rows(&self) -> u64 {
        match self {
            Self::Redis(server) => server.ask("DBSIZE"),
            _ => self.number("SELECT count(*) FROM idempotency_records").await,
        }
    }

    pub(crate) async fn bytes_a_record(&self) -> u64 {
        let bytes = match self {
            Self::Postgres(..) => {
                self.number("SELECT pg_total_relation_size('idempotency_records')").await
            }
            Self::Sqlite(_) => {
                self.number(
                    "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
                )
                .await
            }
            Self::Redis(server) => {
                let memory: String = server.ask("INFO memory");
                let used = memory.lines().find_map(|line| line.strip_prefix("used_memory:"));
                used.unwrap().parse().unwrap()
            }
        };
        bytes / self.rows().await
    }

    async fn number(&self, sql: &'static str) -> u64 {
        let number: sqlx::Result<i64> = match self {
            Self::Postgres(_, url) => {
                sqlx::query_scalar(sql).fetch_one(&postgres_pool(url).await).await
            }
            Self::Sqlite(scratch) => {
                sqlx::query_scalar(sql).fetch_one(&sqlite_pool(scratch).await).await
            }
            Self::Redis(_) => unreachable!("Redis takes no SQL"),
        };
        number.unwrap() as u64
    }
}

async fn postgres_pool(url: &str) -> PgPool {
    // A plan that was made while the table was small would go on scanning it.
    let url = format!("{url}?options[enable_seqscan]=off&options[jit]=off");
    PgPoolOptions::new().max_connections(16).test_before_acquire(false).connect(&url).await.unwrap()
}

async fn sqlite_pool(scratch: &Scratch) -> SqlitePool {
    let options = SqliteConnectOptions::new()
        .filename(scratch.file("store.db"))
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .pragma("fullfsync", "ON")
        .pragma("temp_store", "MEMORY")
        .pragma("cache_size", "-32768")
        .statement_cache_capacity(200);
    let pool = SqlitePoolOptions::new().max_connections(1).test_before_acquire(false);
    pool.connect_with(options).await.unwrap()
}
