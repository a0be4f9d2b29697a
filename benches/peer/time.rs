//! The time that each layer adds to a bare router, in interleaved rounds. An argument names a
//! file for the chart.

mod chart;
mod peer;
#[path = "../workload/mod.rs"]
mod workload;

use std::{sync::mpsc, thread};

use axum::Router;
use tower_idempotency::MemoryStore;
use workload::*;

const ROUNDS: u32 = 101;
const REQUESTS: u32 = 2000;

/// Returns a way to time one round. The router has a thread, and so a heap, of its own: otherwise
/// each would pay for the others' garbage.
fn subject(router: fn() -> Router) -> impl Fn(u32, bool) -> f64 {
    let ((order, orders), (report, reports)) = (mpsc::channel(), mpsc::channel());
    thread::spawn(move || {
        let runtime = runtime();
        let mut router = runtime.block_on(async { router() });
        for (round, has_key) in orders {
            let keys = round * REQUESTS..(round + 1) * REQUESTS;
            let keys = keys.map(|key: u32| bool::then_some(has_key, key.into()));
            report.send(runtime.block_on(time_each(&mut router, keys))).unwrap();
        }
    });
    move |round, has_key| {
        order.send((round, has_key)).unwrap();
        reports.recv().unwrap()
    }
}

fn main() {
    let subjects = [bare, || layered(MemoryStore::new()), peer::router].map(subject);
    // The replays are of the keys that the round has just used.
    let cases = [("first request", true), ("replay", true), ("no key", false)];
    let mut times = cases.map(|_| Vec::new());
    for round in 0..ROUNDS {
        for ((_, has_key), times) in cases.iter().zip(&mut times) {
            let mut time = [0.0; 3];
            for turn in 0..3 {
                let index = (turn + round as usize) % 3;
                time[index] = subjects[index](round, *has_key);
            }
            times.push(time);
        }
    }
    let mut rows = Vec::new();
    for ((name, _), times) in cases.iter().zip(times) {
        let of = |figure: fn(&[f64; 3]) -> f64| median(times.iter().map(figure).collect());
        let (ours, peer) = (of(|time| time[1] - time[0]), of(|time| time[2] - time[0]));
        println!(
            "{name}: bare {:.0} ns; we add {ours:.0} ns, the peer {peer:.0} ns; ratio {:.2}",
            of(|time| time[0]),
            ours / peer,
        );
        rows.push((*name, ours, peer));
    }
    if let Some(path) = std::env::args().nth(1) {
        std::fs::write(path, chart::draw(&rows)).unwrap();
    }
}
