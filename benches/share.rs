//! What `max_workspace_bytes` adds to a first request: `cargo bench --bench share`.

mod workload;

use tower_idempotency::{IdempotencyLayer, MemoryStore};
use workload::{bare, layered, median, routes, runtime, time_each, workspace};

const ROUNDS: usize = 301;
const KEYS: u32 = 2000;

fn main() {
    let (mut added, mut ratios) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        let counting = IdempotencyLayer::builder(MemoryStore::new(), workspace());
        let counting = counting.max_workspace_bytes(1 << 40).build().unwrap();
        let mut routers =
            [bare(), layered(MemoryStore::new()), routes().layer(counting).with_state(())];
        let mut times = [0.0; 3];
        // Each goes first in turn, since the allocator is warmer for those that follow.
        for index in (0..3).map(|turn| (round + turn) % 3) {
            let keys = (0..KEYS).map(|key| Some(key.into()));
            times[index] = runtime().block_on(time_each(&mut routers[index], keys));
        }
        let [bare, off, on] = times;
        added.push(off - bare);
        ratios.push((on - bare) / (off - bare));
    }
    println!(
        "the layer adds {:.0} ns, and with a share {:.3} times that",
        median(added),
        median(ratios)
    );
}
