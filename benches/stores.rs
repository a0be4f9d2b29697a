//! Whole first requests on the shared stores, which it starts itself:
//!
//! ```sh
//! cargo bench --bench stores --all-features                     # every store
//! ROUNDS=9 cargo bench --bench stores --all-features -- sqlite  # or postgres, or redis
//! cargo bench --bench stores --all-features -- million          # a large table that is being swept
//! cargo bench --bench stores --all-features -- listing          # a scan for unfinished records
//! ```
//!
//! `stores/steps.rs` measures what a step adds.

#[path = "stores/by_hand.rs"]
mod by_hand;
#[path = "stores/callers.rs"]
mod callers;
#[allow(dead_code, unused_imports)]
#[path = "../tests/servers/harness/mod.rs"]
mod harness;
#[path = "stores/servers.rs"]
mod servers;
#[path = "../tests/support/mod.rs"]
mod support;
mod workload;

use std::{
    env,
    time::{Duration, Instant},
};

use callers::{Operation, Round, through};
use servers::Server;
use tower_idempotency::{IdempotencyLayer, IdempotencyStore};
use workload::{layered, median, routes, runtime, workspace};

const STORES: [&str; 3] = ["postgres", "sqlite", "redis"];
const CALLERS: usize = 64;
const ROUND: Duration = Duration::from_millis(250);
const LIVE_ROWS: u64 = 1_000_000;

/// Rounds take turns, so that a change in the disk's or the machine's speed meets every subject.
async fn compare(name: &str, rounds: usize) {
    let server = Server::start(name).await;
    let subjects: [(&str, Operation); 3] = [
        ("bare commands", by_hand::singly(server.commands().await)),
        ("the layer", through(layered(server.store().await))),
        ("batched by hand", by_hand::batched(server.commands().await, server.senders())),
    ];
    for callers in [CALLERS, 1] {
        let mut results = [const { Vec::new() }; 3];
        for turn in 0..3 * (rounds + 1) {
            // Each subject takes each place in turn, and the first round only warms up.
            let index = (turn + turn / 3) % 3;
            let round = Round::run(&subjects[index].1, callers, ROUND).await;
            results[index].extend((turn >= 3).then_some(round));
        }
        println!("{name}, {callers} at a time");
        for ((subject, _), rounds) in subjects.iter().zip(&results) {
            let ratios = rounds.iter().zip(&results[0]).map(|(own, bare)| own.rate / bare.rate);
            println!(
                "  {subject:16}{}  {:5.2}× bare",
                Round::summary(rounds),
                median(ratios.collect())
            );
        }
    }
    println!("{name}: {} bytes a record", server.bytes_a_record().await);
}

/// New records last a second, so the sweeper has as many to delete as arrive. It rests for up to
/// 45 seconds when it has caught up, so the run has to be several times as long.
async fn with_a_million_rows(name: &str, rounds: usize) {
    let server = Server::start(name).await;
    let layer = IdempotencyLayer::builder(server.store().await, workspace());
    let layer = layer.ttl(Duration::from_secs(1)).build().unwrap();
    let operation = through(routes().layer(layer).with_state(()));
    let run = async |rounds| {
        let mut results = Vec::new();
        for _ in 0..rounds {
            results.push(Round::run(&operation, CALLERS, 16 * ROUND).await);
        }
        results
    };
    println!(
        "{name}, {CALLERS} at a time\n  {:16}{}",
        "a new table",
        Round::summary(&run(1).await)
    );

    server.seed(LIVE_ROWS).await;
    let before = server.rows().await;
    let results = run(rounds).await;
    let arrived: u64 = results.iter().map(Round::requests).sum();
    let rates = || results.iter().map(|round| round.rate);
    println!("  {:16}{}", "a million rows", Round::summary(&results));
    println!(
        "  mean {:.0}/s, slowest round {:.0}/s; {arrived} records arrived and {} were swept",
        rates().sum::<f64>() / rounds as f64,
        rates().fold(f64::INFINITY, f64::min),
        before + arrived - server.rows().await,
    );
}

/// Scans a million records once alone, and then again and again beside requests.
async fn list_a_million(name: &str) {
    let server = Server::start(name).await;
    let (store, operation) = (server.store().await, through(layered(server.store().await)));
    server.seed(LIVE_ROWS).await;
    let scan = async || {
        let (mut cursor, mut scanned, mut longest) = (None, 0, Duration::ZERO);
        loop {
            let start = Instant::now();
            let page = store.unfinished(cursor.as_deref(), 200).await.unwrap();
            (scanned, longest) = (scanned + page.scanned(), longest.max(start.elapsed()));
            let Some(next) = page.next() else { return (scanned, longest) };
            cursor = Some(next.to_owned());
        }
    };
    let start = Instant::now();
    let (scanned, longest) = scan().await;
    println!(
        "{name}: {scanned} records in {:.1?}, the longest page in {longest:.1?}",
        start.elapsed()
    );

    let requests = || Round::run(&operation, 1, 12 * ROUND);
    println!("  {:16}{}", "one caller", Round::summary(&[requests().await]));
    let scans = async {
        loop {
            scan().await;
        }
    };
    let beside = tokio::select! { round = requests() => round, never = scans => never };
    println!("  {:16}{}", "beside a scan", Round::summary(&[beside]));
}

/// One thread, which leaves the server a core of its own on a small machine.
fn main() {
    let rounds = env::var("ROUNDS").map_or(Some(41), |text| text.parse().ok());
    let rounds = rounds.filter(|rounds| *rounds > 0).expect("ROUNDS is a number above 0");
    let words: Vec<_> = env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let has = |word: &str| words.iter().any(|given| given == word);
    for name in STORES.into_iter().filter(|name| has(name) || !STORES.into_iter().any(has)) {
        if has("listing") {
            runtime().block_on(list_a_million(name));
        } else if !has("million") {
            runtime().block_on(compare(name, rounds));
        } else if name != "redis" {
            runtime().block_on(with_a_million_rows(name, rounds));
        }
    }
}
