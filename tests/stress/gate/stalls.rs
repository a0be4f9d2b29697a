//! Claims that got no answer keep nobody from a store that answers.

use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use tokio::time::sleep;
use tower_idempotency::RedisStore;

use super::{
    POSTGRES, REDIS, SQLITE, Start,
    service::{Sent, Service, assert_all, assert_was_felt},
    side_by_side,
};
use crate::{
    harness::{Redis, Stallable, stalls},
    support::SECOND,
};

/// Duplicates share one call to the store, so no key may come round again within the store timeout.
const FINISHED_KEYS: usize = 5200;
/// Time for thousands of claims to time out, and then for those behind them to do so too.
const LONG: Duration = Duration::from_secs(16);
const PAST_THE_TIMEOUT: Duration = Duration::from_secs(8);

fn finished_key(n: usize) -> String {
    format!("finished-{n}")
}

fn is_retry(sent: &Sent) -> bool {
    sent.key.starts_with("finished")
}

async fn finish_keys(service: &Service, count: usize) {
    for start in (0..count).step_by(100) {
        join_all((start..count.min(start + 100)).map(|n| service.finish(finished_key(n)))).await;
    }
}

/// A full server would refuse a write before it paused it, so this one's process is stopped.
async fn fill_and_stop(server: &Redis, length: Duration) {
    server.ask::<()>("CONFIG SET maxmemory 1");
    server.process.signal("STOP");
    sleep(length).await;
    server.process.signal("CONT");
}

/// Of 1,000 requests a second, one in twenty has a new key.
async fn recovers(store: Stallable, is_full: bool, length: Duration) {
    let service = Service::connect(store.url()).await;
    finish_keys(&service, FINISHED_KEYS).await;
    let key = |n| if n % 20 == 0 { format!("{n}") } else { finished_key(n % FINISHED_KEYS) };
    let trouble = async {
        sleep(SECOND / 2).await;
        match &store {
            Stallable::Redis(server) if is_full => fill_and_stop(server, length).await,
            _ => store.stall(length).await,
        }
        let end = Instant::now();
        sleep(3 * SECOND).await;
        end
    };
    let (sent, end) = service.offer(1000, key, trouble).await;

    assert_was_felt(&sent, length.min(5 * SECOND) * 3 / 4);
    let first_runs = sent.iter().filter(|sent| !is_retry(sent) && sent.answer == "200");
    service.assert_ran_once(FINISHED_KEYS + first_runs.count());
    let (retries, new_keys): (Vec<_>, _) =
        sent.into_iter().filter(|sent| sent.at >= end + SECOND).partition(is_retry);
    assert_all(&retries, "200 (replay)");
    assert_all(&new_keys, if is_full { "503 store_unavailable" } else { "200" });
}

/// One store at a time: in a debug build, the backlog of several would overload two cores.
fn after_each_stall(short: Duration, store: (&str, Start), is_full: bool) {
    for length in stalls(short) {
        side_by_side(&[store], async |store| recovers(store, is_full, length).await);
    }
}

#[test]
fn redis_refuses_nobody_from_a_second_after_a_stall() {
    after_each_stall(PAST_THE_TIMEOUT, REDIS, false);
}

#[test]
fn postgres_refuses_nobody_from_a_second_after_a_stall() {
    after_each_stall(LONG, POSTGRES, false);
}

#[test]
fn sqlite_refuses_nobody_from_a_second_after_a_stall() {
    after_each_stall(PAST_THE_TIMEOUT, SQLITE, false);
}

/// It grants no claim, so only its other answers can show that it is back.
#[test]
fn a_full_redis_replays_from_a_second_after_a_stall() {
    after_each_stall(LONG, REDIS, true);
}

#[tokio::test]
async fn replays_go_on_while_new_keys_wait_for_a_replica_that_is_down() {
    let _beside_others = crate::MACHINE.read().await;
    let primary = Redis::start("");
    let (mut replica, url) = (primary.replica().await, primary.url());
    let builder = RedisStore::builder().wait_for_replicas(1, SECOND / 2);
    let service = Service::start(async move { builder.connect(&url).await.unwrap() }).await;
    finish_keys(&service, 100).await;
    replica.process.kill();

    // Thousands of claims fail, each of which the primary may have granted.
    let length = 13 * SECOND;
    let new_keys = service.offer(400, |n| n.to_string(), sleep(length));
    let retries = service.offer(100, |n| finished_key(n % 100), sleep(length));
    let ((new_keys, ()), (retries, ())) = join(new_keys, retries).await;
    assert_all(&retries, "200 (replay)");
    assert!(new_keys.iter().filter(|sent| sent.answer.starts_with("503")).count() > 4500);
    service.assert_ran_once(100);
}
