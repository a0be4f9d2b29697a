//! Requests a second over loopback: `cargo bench --bench loopback`. Needs `wrk`.

mod workload;

use axum::Router;
use tokio::{net::TcpListener, process::Command};
use tower_idempotency::MemoryStore;
use workload::*;

const ROUNDS: usize = 5;

/// `step` is 1 for a new key on each request, and 0 for one key on all.
async fn wrk(router: Router, step: &str) -> f64 {
    send(&mut router.clone(), request(Some(0), BODY)).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/v1/messages", listener.local_addr().unwrap());
    let server = tokio::spawn(axum::serve(listener, router).into_future());

    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/workload/wrk.lua");
    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", "-c64", "-d3s", "-s", script, &url, "--", step]);
    let report = String::from_utf8(wrk.output().await.expect("wrk is installed").stdout).unwrap();
    server.abort();
    assert!(!report.contains("Non-2xx"), "{report}");
    let rate = report.lines().find_map(|line| line.strip_prefix("Requests/sec:"));
    rate.expect("a report").trim().parse().unwrap()
}

fn main() {
    let memory = || layered(MemoryStore::new());
    let round =
        async || [wrk(bare(), "1").await, wrk(memory(), "1").await, wrk(memory(), "0").await];
    let rounds: Vec<_> = (0..ROUNDS).map(|_| runtime().block_on(round())).collect();
    for (index, name) in ["bare", "first requests", "replays"].iter().enumerate() {
        println!(
            "{name}: {:.0} a second",
            median(rounds.iter().map(|round| round[index]).collect())
        );
    }
}
