//! Each shared store stalls, restarts or fails over under steady traffic, with the README's settings.
//!
//! `STALLS=3,8,20` gives the stalls' lengths in seconds. The default outlasts the store timeout.
//! Keep them below the lease: after that a step that ran is given up, and its key rightly gets 412.

use std::{
    cell::Cell,
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::extract::Request;
use futures_util::future::{join, join_all};
use tokio::time::sleep;
use tower_idempotency::{
    Attempt, BoxStore, IdempotencyLayer, IdempotencyStore, OnLapse, PostgresStore, RedisStore,
    Workspace,
};

use crate::{harness::*, support::*};

const STORE_TIMEOUT: Duration = Duration::from_secs(5);

/// Sends 200 new keys a second until `trouble` has ended, half of them to a `step_once`. Then each
/// must be answered, having had its effect once. Returns how many were refused at first.
async fn outlasts(store: impl IdempotencyStore, trouble: impl Future<Output = ()>) -> usize {
    let layer = IdempotencyLayer::builder(store, Workspace::single()).on_lapse(OnLapse::Reject);
    let effects = Arc::new(Mutex::new(HashMap::<u32, u32>::new()));
    let counted = effects.clone();
    let app = App::new(layer.build().unwrap(), move |_, request: Request| {
        let (attempt, effects) =
            (request.extensions().get::<Attempt>().unwrap().clone(), counted.clone());
        async move {
            let key: u32 = attempt.key_str().unwrap().parse().unwrap();
            let effect = async || {
                *effects.lock().unwrap().entry(key).or_default() += 1;
                Ok::<_, ()>(())
            };
            if key.is_multiple_of(2) {
                return attempt.step_once("effect", effect).await;
            }
            attempt.mark_effect();
            effect().await.map_err(tower_idempotency::StepError::Failed)
        }
    });
    let is_over = Cell::new(false);
    let traffic = async {
        let (mut calls, mut ticks) = (Vec::new(), tokio::time::interval(SECOND / 200));
        while calls.len() < 20_000 && !is_over.get() {
            ticks.tick().await;
            calls.push(tokio::spawn(app.send(post(&calls.len().to_string()))));
        }
        calls
    };
    let trouble = async {
        app.until_runs(100).await;
        trouble.await;
        app.until_runs(app.runs() + 100).await;
        is_over.set(true);
    };
    let first = join_all(join(traffic, trouble).await.0).await;
    let keys: Vec<_> = (0..first.len()).map(|key| key.to_string()).collect();
    for keys in keys.chunks(200) {
        for reply in join_all(keys.iter().map(|key| settled(|| app.send(post(key))))).await {
            assert_eq!(reply.status, 200, "{}", reply.text());
        }
    }
    let effects = effects.lock().unwrap();
    assert_eq!((effects.len(), effects.values().max()), (keys.len(), Some(&1)));
    first.into_iter().filter(|reply| reply.as_ref().unwrap().status == 503).count()
}

async fn outlasts_each_stall(start: fn() -> Stallable) {
    for stall in stalls(8 * SECOND) {
        let server = start();
        let store = BoxStore::connect(&server.url()).await.unwrap();
        let refused = outlasts(store, server.stall(stall)).await;
        // A stall that no caller noticed would prove nothing.
        assert!(refused > 0 || stall <= STORE_TIMEOUT, "a stall of {stall:?} refused nobody");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_pauses_its_writes() {
    outlasts_each_stall(Stallable::redis).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn postgres_waits_for_its_standby() {
    outlasts_each_stall(Stallable::postgres).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sqlite_is_locked_by_another_connection() {
    outlasts_each_stall(Stallable::sqlite).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_restarts() {
    let mut server = Redis::start("appendonly yes\nappendfsync always");
    let store = RedisStore::connect(&server.url()).await.unwrap();
    let restart = async {
        server.process.kill();
        sleep(2 * SECOND).await;
        server.restart();
    };
    outlasts(store, restart).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn postgres_restarts() {
    let mut server = Postgres::start(Scratch::new(), &[]);
    let store = PostgresStore::connect(&server.url("postgres")).await.unwrap();
    let restart = async {
        server.crash();
        sleep(2 * SECOND).await;
        server.restart();
    };
    outlasts(store, restart).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn postgres_fails_over_to_its_synchronous_standby() {
    let mut primary = Postgres::start(Scratch::new(), &[]);
    let (standby, address) = (primary.standby(), Proxy::start(primary.port()));
    let url = primary.url("postgres");
    execute(&url, "ALTER SYSTEM SET synchronous_standby_names = '*'").await;
    execute(&url, "SELECT pg_reload_conf()").await;
    until_rows(&url, "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'", 1).await;
    let store = PostgresStore::connect(&primary.behind(&address, &url)).await.unwrap();
    let failover = async {
        primary.crash();
        // For a while the address leads to a server that refuses writes.
        address.redirect(standby.port());
        sleep(2 * SECOND).await;
        execute(&standby.url("postgres"), "SELECT pg_promote()").await;
    };
    outlasts(store, failover).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sentinel_fails_over_while_writes_wait_for_both_replicas() {
    let primary = Redis::start("");
    let replicas = [primary.replica().await, primary.replica().await];
    let sentinel = Redis::sentinel(&format!("sentinel monitor main 127.0.0.1 {} 1", primary.port));
    for replica in &replicas {
        sentinel.until("SENTINEL REPLICAS main", &format!(":{}", replica.port)).await;
    }
    let url = format!("redis+sentinel://127.0.0.1:{}/main", sentinel.port);
    let store = RedisStore::builder().wait_for_replicas(2, SECOND / 2).connect(&url).await;
    let failover = async {
        eventually("a failover", async || sentinel.try_ask::<()>("SENTINEL FAILOVER main").ok())
            .await;
        primary.until("INFO replication", "master_link_status:up").await;
    };
    outlasts(store.unwrap(), failover).await;
}
