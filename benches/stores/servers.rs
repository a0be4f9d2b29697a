//! Starts each store's server, with fsync on for SQL, and looks into it.

use redis::{IntoConnectionInfo, io::tcp::TcpSettings};
use sqlx::{
    PgPool, SqlitePool,
    postgres::PgPoolOptions,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};
use tower_idempotency::{BoxStore, PostgresStore, RedisStore, SqliteStore};

use crate::{
    by_hand::{Commands, RESPONSE},
    harness::{Postgres, Redis, Scratch, execute},
};

const POSTGRES_TABLE: &str = "
    CREATE TABLE bare (
        expires_at timestamptz NOT NULL, lease_until timestamptz NOT NULL, attempt integer NOT NULL,
        id bytea PRIMARY KEY, fingerprint bytea NOT NULL, owner bytea, response bytea
    );
    CREATE INDEX bare_expiry ON bare (expires_at)";

const SQLITE_TABLE: &str = "
    CREATE TABLE bare (
        id BLOB NOT NULL PRIMARY KEY, fingerprint BLOB NOT NULL, owner BLOB,
        attempt INTEGER NOT NULL, expires_at INTEGER NOT NULL, lease_until INTEGER NOT NULL,
        response BLOB
    ) STRICT;
    CREATE INDEX bare_expiry ON bare (expires_at)";

pub(crate) enum Server {
    Postgres(Postgres),
    Sqlite(Scratch),
    Redis(Redis),
}

impl Server {
    pub(crate) async fn start(name: &str) -> Self {
        match name {
            "postgres" => {
                let server = Postgres::start(Scratch::new(), &["fsync=on".into()]);
                execute(&server.url("postgres"), POSTGRES_TABLE).await;
                Self::Postgres(server)
            }
            "sqlite" => Self::Sqlite(Scratch::new()),
            _ => Self::Redis(Redis::start("")),
        }
    }

    pub(crate) async fn store(&self) -> BoxStore {
        match self {
            Self::Postgres(server) => {
                PostgresStore::connect(&server.url("postgres")).await.map(BoxStore::new)
            }
            Self::Sqlite(scratch) => {
                SqliteStore::open(scratch.file("store.db")).await.map(BoxStore::new)
            }
            Self::Redis(server) => RedisStore::connect(&server.url()).await.map(BoxStore::new),
        }
        .unwrap()
    }

    /// How many hand-made batches are under way at once.
    pub(crate) fn senders(&self) -> usize {
        if let Self::Sqlite(_) = self { 1 } else { 2 }
    }

    pub(crate) async fn commands(&self) -> Commands {
        match self {
            Self::Postgres(server) => Commands::Postgres(postgres_pool(server).await),
            Self::Sqlite(scratch) => {
                // A file each, since a write by another connection empties SQLite's cache.
                let pool = sqlite_pool(scratch, &format!("{:x}.db", fastrand::u64(..))).await;
                sqlx::raw_sql(SQLITE_TABLE).execute(&pool).await.unwrap();
                Commands::Sqlite(pool)
            }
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
        match self {
            Self::Postgres(server) => {
                let insert = "INSERT INTO idempotency_records
                        (expires_at, lease_until, attempt, id, fingerprint, owner, response)
                    SELECT clock_timestamp() + '1 day', now(), 1, id, id || id, id, $2
                    FROM generate_series(1, $1) n, decode(md5(n::text), 'hex') id";
                let insert = sqlx::query(insert).bind(rows as i64).bind(RESPONSE);
                insert.execute(&postgres_pool(server).await).await.unwrap();
                for tidy in ["VACUUM ANALYZE", "CHECKPOINT"] {
                    execute(&server.url("postgres"), tidy).await;
                }
            }
            Self::Sqlite(scratch) => {
                let insert = "PRAGMA cache_size = -200000;
                    WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers LIMIT ?)
                    INSERT INTO idempotency_records SELECT randomblob(16), zeroblob(32), zeroblob(16),
                        1, (unixepoch() + 86400) * 1000 + n, 0, ? FROM numbers;
                    PRAGMA wal_checkpoint(TRUNCATE)";
                let insert = sqlx::query(insert).bind(rows as i64).bind(RESPONSE);
                insert.execute(&sqlite_pool(scratch, "store.db").await).await.unwrap();
            }
            Self::Redis(server) => {
                let script = r"for n = 1, ARGV[1] do
                    local key = 'idempotency:' .. redis.sha1hex(n):sub(1, 32)
                    redis.call('SET', key, '\1F' .. string.rep('x', 52) .. ARGV[2], 'EX', 86400)
                end";
                let mut insert = redis::cmd("EVAL");
                insert.arg((script, 0, rows, RESPONSE)).exec(&mut server.connection()).unwrap();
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
            Self::Postgres(_) => {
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
            Self::Postgres(server) => {
                sqlx::query_scalar(sql).fetch_one(&postgres_pool(server).await).await
            }
            Self::Sqlite(scratch) => {
                sqlx::query_scalar(sql).fetch_one(&sqlite_pool(scratch, "store.db").await).await
            }
            Self::Redis(_) => unreachable!("Redis takes no SQL"),
        };
        number.unwrap() as u64
    }
}

async fn postgres_pool(server: &Postgres) -> PgPool {
    // A plan that was made while the table was small would go on scanning it.
    let url = server.url("postgres") + "?options[enable_seqscan]=off&options[jit]=off";
    PgPoolOptions::new().max_connections(16).test_before_acquire(false).connect(&url).await.unwrap()
}

async fn sqlite_pool(scratch: &Scratch, file: &str) -> SqlitePool {
    let options = SqliteConnectOptions::new()
        .filename(scratch.file(file))
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .pragma("fullfsync", "ON")
        .pragma("temp_store", "MEMORY")
        .statement_cache_capacity(200);
    let pool = SqlitePoolOptions::new().max_connections(1).test_before_acquire(false);
    pool.connect_with(options).await.unwrap()
}
