//! Several instances of the real layer and runner on one store, on paused time, with seeded faults.
//!
//! `SEEDS=0..1000000` picks the seeds. A failure prints its seed and its history.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod caller;
mod checker;
mod handler;
mod history;
mod link;
mod looks;
mod middleware;
mod moving;
mod plan;
mod reconciling;
mod serving;
mod stalls;
mod step_checker;
mod steps;
mod world;

use std::{collections::BTreeMap, ops::Range, thread};

use support::Bug;
use world::{Planted, Stores, simulate};

/// Enough to catch every planted bug. `tests/campaign` runs many more.
const SHORT_RUN: Range<u64> = 0..700;

fn seeds() -> Range<u64> {
    let Ok(seeds) = std::env::var("SEEDS") else { return SHORT_RUN };
    let (first, end) = seeds.split_once("..").expect("SEEDS=FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn no_history_breaks_the_promise() {
    check_histories(Stores::One, 1);
}

#[test]
fn no_history_of_a_move_breaks_the_promise() {
    check_histories(Stores::Moving, 3);
}

fn check_histories(stores: Stores, one_in: usize) {
    let threads = thread::available_parallelism().unwrap().get();
    let check_share = |first| {
        let mut totals = BTreeMap::<_, usize>::new();
        for seed in seeds().step_by(one_in).skip(first).step_by(threads) {
            let history = simulate(seed, stores, None);
            if let Err(violation) = checker::check(&history) {
                panic!("{history}seed {seed}: {violation}");
            }
            for (name, count) in history.tally() {
                *totals.entry(name).or_default() += count;
            }
        }
        totals
    };
    let shares: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> =
            (0..threads).map(|first| scope.spawn(move || check_share(first))).collect();
        workers.into_iter().map(|worker| worker.join().unwrap()).collect()
    });
    for name in shares[0].keys() {
        let total: usize = shares.iter().filter_map(|share| share.get(name)).sum();
        println!("{total} {name}");
        assert!(total > 0 || seeds().count() < 100, "the simulation made no {name}");
    }
}

#[test]
fn a_seed_always_gives_the_same_history() {
    for (seed, stores) in (0..20).flat_map(|seed| [(seed, Stores::One), (seed, Stores::Moving)]) {
        let history = || simulate(seed, stores, None).to_string();
        assert_eq!(history(), history());
    }
}

#[test]
fn planted_bugs_are_caught() {
    for (bug, symptom) in [
        (Planted::InStore(Bug::NoOwnerCheck), "a stale run was replayed"),
        (Planted::NoRenewal, "a second run, though no lease lapsed"),
        (Planted::ReleaseOnDisconnect, "a second run that is not marked as a takeover"),
        (Planted::SharedWorkspace, "another caller's response"),
        (Planted::EndlessLease, "a key is stuck"),
        (Planted::MarkIgnored, "an effect was repeated without the handler being told"),
        (Planted::ReleaseInPlaceOfLapse, "an effect was repeated without the handler being told"),
        (Planted::NoShield, "work behind the shield was cut short"),
        (Planted::ReleaseOnCancel, "a second run that is not marked as a takeover"),
        (Planted::SharedRecords, "a mismatch with another key's record"),
        (Planted::ReleaseTriedOnce, "a key whose handler never started did not run as attempt 1"),
        (Planted::InStore(Bug::StepsFromAnyone), "two attempts saw different values"),
        (Planted::InStore(Bug::StepsSurviveRecord), "a value of another record or step"),
        (Planted::ValueBeforeStored, "a value that the store did not have"),
        (Planted::BlindPrepare, "a second run that is not marked as a takeover"),
        (Planted::BlindSwitch, "a second run that is not marked as a takeover"),
    ] {
        let is_in_move = matches!(bug, Planted::BlindPrepare | Planted::BlindSwitch);
        let stores = if is_in_move { Stores::Moving } else { Stores::One };
        let shows =
            |seed: &u64| checker::check(&simulate(*seed, stores, Some(bug))) == Err(symptom);
        // One bug shows rarely, so its search starts near a seed that is known to show it.
        let start = if bug == Planted::InStore(Bug::StepsFromAnyone) { 600 } else { 0 };
        let mut seeds = (start..SHORT_RUN.end).chain(0..start);
        let seed = seeds.find(shows).unwrap_or_else(|| panic!("{bug:?} went unnoticed"));
        println!("{bug:?} is caught by seed {seed}");
    }
}
