//! The time that each layer adds to a bare router, in interleaved rounds.

mod peer;
#[path = "../workload/mod.rs"]
mod workload;

use tower_idempotency::MemoryStore;
use workload::*;

const ROUNDS: u32 = 101;
const REQUESTS: u32 = 2000;

fn main() {
    runtime().block_on(async {
        let mut routers = [bare(), layered(MemoryStore::new()), peer::router()];
        let cases = [("first request", true), ("replay", true), ("no key", false)];
        let mut times = cases.map(|_| Vec::new());
        for round in 0..ROUNDS {
            // The replays are of the keys that this round has just used.
            for ((_, has_key), times) in cases.iter().zip(&mut times) {
                let keys = round * REQUESTS..(round + 1) * REQUESTS;
                let keys = keys.map(|key| has_key.then_some(key.into()));
                let mut time = [0.0; 3];
                for turn in 0..3 {
                    let index = (turn + round as usize) % 3;
                    time[index] = time_each(&mut routers[index], keys.clone()).await;
                }
                times.push(time);
            }
        }
        for ((name, _), times) in cases.iter().zip(times) {
            let of = |figure: fn(&[f64; 3]) -> f64| median(times.iter().map(figure).collect());
            let (ours, peer) = (of(|time| time[1] - time[0]), of(|time| time[2] - time[0]));
            println!(
                "{name}: bare {:.0} ns; we add {ours:.0} ns, the peer {peer:.0} ns; ratio {:.3}",
                of(|time| time[0]),
                ours / peer,
            );
        }
    });
}
