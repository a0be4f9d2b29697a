use std::sync::LazyLock;

use tokio::sync::OnceCell;
use tower_idempotency::{
    PostgresStore, RedisStore, SqliteStore, store::MovingStore, store_conformance_tests,
};

use crate::{harness::*, support::SECOND};

mod redis {
    use super::*;

    store_conformance_tests!(RedisStore::connect(&Redis::shared().url()).await.unwrap(), with grace, steps, admin, resume, tracking);
}

mod redis_with_replica {
    use super::*;

    static SERVERS: OnceCell<(Redis, Redis)> = OnceCell::const_new();

    store_conformance_tests!({
        let start = || async {
            let primary = Redis::start("");
            (primary.replica().await, primary)
        };
        let url = SERVERS.get_or_init(start).await.1.url();
        RedisStore::builder().wait_for_replicas(1, 60 * SECOND).connect(&url).await.unwrap()
    }, with grace, steps, admin, resume, tracking);
}

mod redis_cluster {
    use super::*;

    static CLUSTER: OnceCell<Cluster> = OnceCell::const_new();

    store_conformance_tests!({
        let url = CLUSTER.get_or_init(Cluster::start).await.nodes[0].url();
        RedisStore::connect(&url).await.unwrap()
    }, with grace, steps, admin, resume, tracking);
}

mod postgres {
    use super::*;

    static URL: OnceCell<String> = OnceCell::const_new();

    store_conformance_tests!({
        let url = URL.get_or_init(|| Postgres::shared().database()).await;
        PostgresStore::connect(url).await.unwrap()
    }, with grace, steps, admin, resume, tracking);
}

mod postgres_serializable {
    use super::*;

    static URL: OnceCell<String> = OnceCell::const_new();

    store_conformance_tests!({
        let url = URL.get_or_init(|| Postgres::shared().database()).await;
        PostgresStore::connect(&at_level(url, "serializable")).await.unwrap()
    }, with grace, steps, admin, resume, tracking);
}

mod pgbouncer {
    use super::*;

    static URL: OnceCell<String> = OnceCell::const_new();

    store_conformance_tests!(
        PostgresStore::connect(URL.get_or_init(PgBouncer::database).await).await.unwrap(),
        with grace, steps, admin, resume, tracking
    );
}

mod sqlite {
    use super::*;

    static SCRATCH: LazyLock<Scratch> = LazyLock::new(Scratch::new);

    store_conformance_tests!(
        SqliteStore::open(SCRATCH.file("shared.db")).await.unwrap(),
        with grace, steps, admin, resume, tracking
    );
}

/// Both stages of a move to PostgreSQL.
macro_rules! moving_from {
    ($name:ident, $old:expr) => {
        mod $name {
            use super::*;

            static URL: OnceCell<String> = OnceCell::const_new();

            async fn new() -> PostgresStore {
                let url = URL.get_or_init(|| Postgres::shared().database()).await;
                PostgresStore::connect(url).await.unwrap()
            }

            mod prepare {
                use super::*;

                store_conformance_tests!(
                    MovingStore::prepare($old.await.unwrap(), new().await),
                    with grace, steps, admin, resume, tracking
                );
            }

            mod switch {
                use super::*;

                store_conformance_tests!(
                    MovingStore::switch($old.await.unwrap(), new().await),
                    with grace, steps, admin, resume, tracking
                );
            }
        }
    };
}

static OLD_FILE: LazyLock<Scratch> = LazyLock::new(Scratch::new);
static OLD_REDIS: LazyLock<Redis> = LazyLock::new(|| Redis::start(""));

moving_from!(moving_from_sqlite, SqliteStore::open(OLD_FILE.file("old.db")));
moving_from!(moving_from_redis, RedisStore::connect(&OLD_REDIS.url()));
