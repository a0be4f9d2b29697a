//! Large bodies, threads, live records and pauses: `cargo bench --bench scale`.

mod workload;

use std::{
    hint::black_box,
    thread,
    time::{Duration, Instant},
};

use axum::{Router, body::Body};
use bytes::Bytes;
use sha2::{Digest, Sha256};
use tower_idempotency::{IdempotencyLayer, MemoryStore};
use workload::*;

const ROUNDS: u64 = 21;

async fn large_bodies() {
    let mut router = layered(MemoryStore::new());
    for mebibytes in [1, 10] {
        let body = Bytes::from(vec![7; mebibytes << 20]);
        let mut ratios = Vec::new();
        for round in 0..ROUNDS {
            // In frames, as from a socket.
            let frames = (0..body.len()).step_by(1 << 16).map(|at| body.slice(at..at + (1 << 16)));
            let frames: Vec<std::io::Result<_>> = frames.map(Ok).collect();
            let key = round << 8 | mebibytes as u64;
            let sent = request(Some(key), Body::from_stream(futures_util::stream::iter(frames)));

            let start = Instant::now();
            black_box(Sha256::digest(&body));
            let hashing = start.elapsed();
            send(&mut router, sent).await;
            ratios.push((start.elapsed() - hashing).div_duration_f64(hashing));
        }
        println!("{mebibytes} MiB request: {:.2} times SHA-256 alone", median(ratios));
    }
}

/// Requests a second. Each thread has a router of its own, since clones of one share counters.
fn throughput(threads: u64, router: impl Fn() -> Router + Sync) -> f64 {
    const EACH: u64 = 20_000;
    let start = Instant::now();
    thread::scope(|scope| {
        for thread in 0..threads {
            let keys = (0..EACH as u32).map(move |key| Some(thread * EACH + u64::from(key)));
            scope.spawn(|| runtime().block_on(time_each(&mut router(), keys)));
        }
    });
    (threads * EACH) as f64 / start.elapsed().as_secs_f64()
}

fn two_threads() {
    let on_one_store = |threads| {
        let layer = IdempotencyLayer::new(MemoryStore::new(), workspace());
        throughput(threads, || routes().layer(layer.clone()).with_state(()))
    };
    let on_one_router = |threads, router: Router| throughput(threads, || router.clone());
    let memory = || layered(MemoryStore::new());
    let ratio = |measure: &dyn Fn(u64) -> f64| {
        median((0..5 * ROUNDS).map(|_| measure(2) / measure(1)).collect())
    };
    println!(
        "two threads against one, a router each: {:.2} with one layer, {:.2} bare",
        ratio(&on_one_store),
        ratio(&|threads| throughput(threads, bare)),
    );
    println!(
        "two threads against one, one router: {:.2} with the layer, {:.2} bare",
        ratio(&|threads| on_one_router(threads, memory())),
        ratio(&|threads| on_one_router(threads, bare())),
    );
}

async fn live_records() {
    for live in [1000, 100_000] {
        let mut router = layered(MemoryStore::new());
        time_each(&mut router, (0..live).map(|key: u32| Some(key.into()))).await;
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push(time_each(&mut router, (0..1000).map(|key: u32| Some(key.into()))).await);
        }
        println!("replay among {live} records: {:.0} ns", median(rounds));
    }
}

/// The sweeper shares this thread, so its work counts as the next request's wait.
async fn pauses() {
    let store = MemoryStore::new();
    let layer = IdempotencyLayer::builder(store.clone(), workspace()).ttl(Duration::from_secs(20));
    let mut router = routes().layer(layer.build().unwrap()).with_state(());
    let mut timed = async |key| {
        let start = Instant::now();
        tokio::task::yield_now().await;
        send(&mut router, request(Some(key), BODY)).await;
        start.elapsed()
    };

    let mut arriving = Vec::with_capacity(1_000_000);
    for key in 0..1_000_000 {
        arriving.push(timed(key).await);
    }
    assert_eq!(store.len(), arriving.len(), "records expired before the last one arrived");
    let (mut expiring, full) = (Vec::with_capacity(1 << 23), store.used_bytes());
    while store.used_bytes() > 10_000 {
        let time = timed(0).await;
        expiring.extend((store.used_bytes() < full).then_some(time));
    }
    for _ in 0..1000 {
        expiring.push(timed(0).await);
    }
    for (name, mut times) in [("arrive", arriving), ("expire", expiring)] {
        times.sort();
        let (p50, p99) = (times[times.len() / 2], times[times.len() * 99 / 100]);
        println!(
            "a million records {name}: p50 {p50:.1?}, p99 {p99:.1?}, longest {:.1?}",
            times[times.len() - 1]
        );
    }
}

fn main() {
    runtime().block_on(pauses());
    runtime().block_on(large_bodies());
    runtime().block_on(live_records());
    two_threads();
}
