//! Whom the layer refuses to protect its store, with the default settings: nobody whom the store
//! would have answered in time.

mod hiccups;
mod service;
mod stalls;

use std::thread;

use crate::harness::Stallable;

type Start = fn() -> Stallable;

const REDIS: (&str, Start) = ("redis", Stallable::redis);
const POSTGRES: (&str, Start) = ("postgres", Stallable::postgres);
const SQLITE: (&str, Start) = ("sqlite", Stallable::sqlite);
const STORES: [(&str, Start); 3] = [REDIS, POSTGRES, SQLITE];

/// Runs the scenario on each store at once, each on a thread that bears its name.
fn side_by_side(stores: &[(&str, Start)], scenario: impl AsyncFn(Stallable) + Sync) {
    let _alone = crate::MACHINE.blocking_write();
    thread::scope(|scope| {
        for (name, start) in stores {
            let callers = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let run = || callers.unwrap().block_on(scenario(start()));
            thread::Builder::new().name((*name).into()).spawn_scoped(scope, run).unwrap();
        }
    });
}
