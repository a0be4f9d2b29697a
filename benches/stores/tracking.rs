//! What tracking costs, and how long it takes to find what is unfinished.

use std::time::{Duration, Instant};

use tower_idempotency::{BoxStore, IdempotencyLayer, IdempotencyStore, store::StoredResponse};

use crate::{
    CALLERS, ROUND,
    callers::{Operation, Round, interleave, ratio, through},
    harness::claim,
    servers::Server,
    workload::{layered, median, routes, workspace},
};

pub(crate) const MONTH: Duration = Duration::from_secs(30 * 86_400);
pub(crate) const LIVE_ROWS: u64 = 1_000_000;
const UNFINISHED: usize = 100;

pub(crate) fn tracking(store: BoxStore) -> Operation {
    let layer = IdempotencyLayer::builder(store, workspace()).track_unfinished(MONTH);
    through(routes().layer(layer.build().unwrap()).with_state(()))
}

/// Has a SQL store build its index, which a listing shows by leaving out the finished records.
pub(crate) async fn build_index(store: &BoxStore) {
    let claim = claim("index").with_tracking(MONTH, None);
    store.claim(&claim).await.unwrap();
    store.complete(&claim, &StoredResponse::from_bytes("x")).await.unwrap();
    loop {
        let page = store.unfinished(None, 200).await.unwrap();
        if page.scanned() == page.records().len() as u64 {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

pub(crate) async fn compare(name: &str, rounds: usize) {
    let server = Server::start(name).await;
    let tables = [server.with_new_table().await, server.with_new_table().await];
    let mut subjects = vec![
        ("no tracking", through(layered(server.store().await))),
        ("tracking", tracking(tables[0].store().await)),
    ];
    if name != "redis" {
        let store = tables[1].store().await;
        build_index(&store).await;
        subjects.push(("the index alone", through(layered(store))));
    }
    for callers in [CALLERS, 1] {
        let run = async |at: usize| Round::run(&subjects[at].1, callers, ROUND).await;
        let results = interleave(subjects.len(), rounds, run).await;
        println!("{name}, {callers} at a time");
        for ((subject, _), rounds) in subjects.iter().zip(&results) {
            println!(
                "  {subject:16}{}  {:4.2}×",
                Round::summary(rounds),
                ratio(rounds, &results[0])
            );
        }
    }
}

/// The seconds that a whole listing takes.
pub(crate) async fn scan(store: &BoxStore) -> f64 {
    let (start, mut cursor, mut found) = (Instant::now(), None, 0);
    loop {
        let page = store.unfinished(cursor.as_deref(), 200).await.unwrap();
        found += page.records().len();
        let Some(next) = page.next() else { break };
        cursor = Some(next.to_owned());
    }
    assert!(found >= UNFINISHED);
    start.elapsed().as_secs_f64()
}

pub(crate) async fn list(name: &str) {
    let server = Server::start(name).await;
    let store = server.store().await;
    server.seed(LIVE_ROWS).await;
    for number in 0..UNFINISHED {
        store.claim(&claim(&number.to_string())).await.unwrap();
    }
    println!("{name}: {:.1} s without an index", scan(&store).await);
    if name == "redis" {
        return;
    }

    let start = Instant::now();
    let requests = through(layered(store.clone()));
    let build = async {
        build_index(&store).await;
        start.elapsed()
    };
    let (built, beside) = tokio::join!(build, Round::run(&requests, 1, 12 * ROUND));
    println!(
        "  built in {built:.1?}, beside which the longest request took {:.1?}",
        beside.longest()
    );
    let mut times = Vec::new();
    for _ in 0..9 {
        times.push(scan(&store).await * 1e3);
    }
    println!(
        "  with it {:.1} ms at first, and a median of {:.1} ms",
        times[0],
        median(times.clone())
    );
}
