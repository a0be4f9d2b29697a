//! The heap that each layer holds for a record, at a million records.

mod peer;
#[path = "../workload/mod.rs"]
mod workload;

use tower_idempotency::MemoryStore;
use workload::*;

const RECORDS: u32 = 1_000_000;

fn main() {
    let runtime = runtime();
    let _context = runtime.enter();
    for (name, mut router) in [("ours", layered(MemoryStore::new())), ("the peer", peer::router())]
    {
        let keys = (0..RECORDS).map(|key| Some(key.into()));
        let heap =
            allocation_counter::measure(|| _ = runtime.block_on(time_each(&mut router, keys)));
        println!("{name}: {} bytes a record", heap.bytes_current / i64::from(RECORDS));
    }
}
