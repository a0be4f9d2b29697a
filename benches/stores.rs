//! First requests on Redis and PostgreSQL, beside the two bare commands that they cannot do
//! without: `cargo bench --bench stores --all-features`. It starts its own servers.

#[allow(dead_code, unused_imports)]
#[path = "../tests/servers/harness/mod.rs"]
mod harness;
#[path = "../tests/support/mod.rs"]
mod support;
mod workload;

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::BoxFuture};
use harness::{Postgres, Redis, Scratch, execute};
use redis::{IntoConnectionInfo, io::tcp::TcpSettings};
use sqlx::postgres::PgPoolOptions;
use tokio::task::JoinSet;
use tower_idempotency::{
    IdempotencyStore, PostgresStore, RedisStore,
    store::{Claim, Fingerprint, Owner, RecordId, StoredResponse},
};
use workload::*;

const CALLERS: usize = 64;
const ROUNDS: usize = 41;
const ROUND: Duration = Duration::from_millis(250);

/// As large as the workload's response once it is encoded.
const RESPONSE: &[u8] = &[b'x'; 343];

trait Operation: Fn(u64) -> BoxFuture<'static, ()> + Clone + Send + 'static {}
impl<F: Fn(u64) -> BoxFuture<'static, ()> + Clone + Send + 'static> Operation for F {}

async fn per_second(operation: impl Operation) -> f64 {
    static KEYS: AtomicU64 = AtomicU64::new(0);
    let (first, start) = (KEYS.load(Relaxed), Instant::now());
    let callers =
        JoinSet::from_iter(vec![operation; CALLERS].into_iter().map(|operation| async move {
            while start.elapsed() < ROUND {
                operation(KEYS.fetch_add(1, Relaxed)).await;
            }
        }));
    callers.join_all().await;
    (KEYS.load(Relaxed) - first) as f64 / start.elapsed().as_secs_f64()
}

fn id(key: u64) -> RecordId {
    RecordId::new("", key.to_le_bytes())
}

async fn compare(name: &str, bare: impl Operation, store: impl IdempotencyStore + Clone) {
    let router = layered(store.clone());
    let through_layer = move |key| {
        let mut router = router.clone();
        async move { send(&mut router, request(Some(key), BODY)).await }.boxed()
    };
    let through_store = move |key| {
        let store = store.clone();
        let claim =
            Claim::new(id(key), Fingerprint::from_bytes([1; 32]), Owner::from_bytes([2; 16]));
        async move {
            store.claim(&claim).await.unwrap();
            let response = StoredResponse::from_bytes(RESPONSE);
            assert!(store.complete(&claim, &response).await.unwrap().applied());
        }
        .boxed()
    };
    let (plain_router, commands) = (workload::bare(), bare.clone());
    let through_router = move |key| {
        let (mut router, commands) = (plain_router.clone(), commands(key));
        commands.then(async move |()| send(&mut router, request(Some(key), BODY)).await).boxed()
    };
    let (mut calls, mut requests) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        calls.push([per_second(bare.clone()).await, per_second(through_store.clone()).await]);
        requests.push([
            per_second(through_router.clone()).await,
            per_second(through_layer.clone()).await,
        ]);
    }
    for (subject, rounds) in [("the store alone", calls), ("whole requests", requests)] {
        let of = |figure: fn(&[f64; 2]) -> f64| median(rounds.iter().map(figure).collect());
        println!(
            "{name}, {subject}: {:.0} a second, against {:.0} with bare commands: {:.0}%",
            of(|round| round[1]),
            of(|round| round[0]),
            of(|round| 100.0 * round[1] / round[0]),
        );
    }
}

async fn redis() {
    let server = Redis::start("");
    let info = server.url().into_connection_info().unwrap();
    let client =
        redis::Client::open(info.set_tcp_settings(TcpSettings::default().set_nodelay(true)));
    let config = redis::AsyncConnectionConfig::new().set_response_timeout(None);
    let connection =
        client.unwrap().get_multiplexed_async_connection_with_config(&config).await.unwrap();
    let bare = move |key| {
        let (mut connection, key) = (connection.clone(), format!("idempotency:{}", id(key)));
        async move {
            let mut claim = redis::cmd("SET");
            claim.arg(&key).arg(&RESPONSE[..62]).arg(("NX", "PX", 30_000));
            claim.exec_async(&mut connection).await.unwrap();
            let mut complete = redis::cmd("SET");
            complete.arg(&key).arg(RESPONSE).arg(("PX", 86_400_000));
            complete.exec_async(&mut connection).await.unwrap();
        }
        .boxed()
    };
    compare("Redis", bare, RedisStore::connect(&server.url()).await.unwrap()).await;
    let memory: String = server.ask("INFO memory");
    let used = memory.lines().find_map(|line| line.strip_prefix("used_memory:")).unwrap();
    println!(
        "Redis: {} bytes a record",
        used.parse::<u64>().unwrap() / server.ask::<u64>("DBSIZE")
    );
}

async fn postgres() {
    let server = Postgres::start(Scratch::new(), &["fsync=on".into()]);
    let url = server.url("postgres");
    let pool = PgPoolOptions::new().max_connections(16).test_before_acquire(false);
    let pool = pool.connect(&url).await.unwrap();
    let store = PostgresStore::connect(&url).await.unwrap();
    execute(&url, "CREATE TABLE bare (LIKE idempotency_records INCLUDING ALL)").await;

    let size =
        "SELECT pg_total_relation_size('idempotency_records') / count(*) FROM idempotency_records";
    let (size, sizing_pool) = (sqlx::query_scalar::<_, i64>(size), pool.clone());
    let bare = move |key| {
        let (pool, id) = (pool.clone(), *id(key).as_bytes());
        async move {
            let insert = "INSERT INTO bare VALUES (now() + '1 day', now() + '30 s', 1, $1, $2, $1)";
            sqlx::query(insert).bind(id).bind([1_u8; 32]).execute(&pool).await.unwrap();
            let update = "UPDATE bare SET response = $2 WHERE id = $1";
            sqlx::query(update).bind(id).bind(RESPONSE).execute(&pool).await.unwrap();
        }
        .boxed()
    };
    compare("PostgreSQL", bare, store).await;
    println!("PostgreSQL: {} bytes a record", size.fetch_one(&sizing_pool).await.unwrap());
}

/// One thread, which leaves the server a core of its own on a small machine.
fn main() {
    let wanted = |name| std::env::args().skip(1).all(|word| word.starts_with('-') || word == name);
    if wanted("redis") {
        runtime().block_on(redis());
    }
    if wanted("postgres") {
        runtime().block_on(postgres());
    }
}
