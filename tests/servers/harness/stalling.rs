//! A shared store of the test's own, whose writes can be held up.

use std::time::Duration;

use sqlx::{Connection, SqliteConnection, raw_sql};
use tokio::time::sleep;

use super::{Postgres, Proxy, Redis, Scratch, execute};

/// `STALLS=3,8,20` gives the lengths in seconds.
pub(crate) fn stalls(short: Duration) -> Vec<Duration> {
    let Ok(list) = std::env::var("STALLS") else { return vec![short] };
    list.split(',').map(|seconds| Duration::from_secs(seconds.parse().unwrap())).collect()
}

pub(crate) enum Stallable {
    Redis(Redis),
    Postgres(Postgres),
    Sqlite(Scratch),
}

impl Stallable {
    pub(crate) fn redis() -> Self {
        Self::Redis(Redis::start(""))
    }

    pub(crate) fn postgres() -> Self {
        Self::Postgres(Postgres::start(Scratch::new(), &[]))
    }

    pub(crate) fn sqlite() -> Self {
        Self::Sqlite(Scratch::new())
    }

    pub(crate) fn url(&self) -> String {
        match self {
            Self::Redis(server) => server.url(),
            Self::Postgres(server) => server.url("postgres"),
            Self::Sqlite(scratch) => format!("sqlite:{}", scratch.file("store.db")),
        }
    }

    /// The URL through a proxy that adds to each round trip. SQLite cannot be away.
    #[allow(dead_code, reason = "only the stress tests use it")]
    pub(crate) fn away(&self, round_trip: Duration) -> (String, Option<Proxy>) {
        let port = match self {
            Self::Redis(server) => server.port,
            Self::Postgres(server) => server.port(),
            Self::Sqlite(_) => return (self.url(), None),
        };
        let proxy = Proxy::start(port);
        proxy.delay(round_trip / 2);
        (self.url().replace(&format!(":{port}"), &format!(":{}", proxy.port())), Some(proxy))
    }

    /// Redis pauses its writes, PostgreSQL's commits wait for a standby, and another connection
    /// locks SQLite. Returns once that is over.
    pub(crate) async fn stall(&self, length: Duration) {
        let url = self.url();
        match self {
            Self::Redis(server) => {
                server.ask::<()>(&format!("CLIENT PAUSE {} WRITE", length.as_millis()));
                sleep(length).await;
            }
            Self::Postgres(_) => {
                wait_for_standby(&url, "absent").await;
                sleep(length).await;
                wait_for_standby(&url, "").await;
            }
            Self::Sqlite(_) => {
                let mut other = SqliteConnection::connect(&url).await.unwrap();
                while raw_sql("BEGIN IMMEDIATE").execute(&mut other).await.is_err() {}
                sleep(length).await;
                other.close().await.unwrap();
            }
        }
    }
}

async fn wait_for_standby(url: &str, name: &str) {
    execute(url, &format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'")).await;
    execute(url, "SELECT pg_reload_conf()").await;
}
