//! Whole first requests on the shared stores, which it starts itself:
//!
//! ```sh
//! cargo bench --bench stores --all-features                          # every store
//! ROUNDS=9 cargo bench --bench stores --all-features -- sqlite       # or postgres, or redis
//! cargo bench --bench stores --all-features -- postgres distance     # one case on one store
//! ```
//!
//! | Case | Measures |
//! |---|---|
//! | none | the layer against bare commands, and against batches made by hand |
//! | `million`, `ten-million` | a full table against a new one |
//! | `distance` | requests with a step against those without, 2 and 40 ms away |
//! | `duplicates` | other keys beside 1,000 waiting duplicates of one |
//! | `overload` | three times the capacity, for a minute |
//! | `flood` | a quiet workspace beside one that offers three times the capacity, for `FLOOD_SECONDS=60` |
//! | `flood-paused` | the same, with the process held up for 6 s |
//! | `flood-slowed` | the same, on SQLite or Redis that another client keeps busy |
//! | `listing` | finding 100 unfinished records among a million |
//! | `tracking` | what tracking costs, and what its index does |
//! | `steps` | what one step adds, also on the store `memory` |
//! | `moving` | both stages of a move to PostgreSQL, against the slower store alone |
//! | `reconciler` | the next three, also on the store `memory` |
//! | `backlog` | the time and memory to work off 10,000 and 100,000 lapsed records |
//! | `busy` | new requests while a backlog is worked off |
//! | `idle` | new requests beside ten reconcilers and a million finished records |

mod by_hand;
mod callers;
mod distance;
mod flood;
mod full;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/servers/harness/mod.rs"]
mod harness;
mod moving;
mod overload;
mod reconciler;
mod servers;
mod steps;
#[path = "../../tests/support/mod.rs"]
mod support;
mod tracking;
#[path = "../../tests/servers/reconciler/watched.rs"]
mod watched;
#[path = "../workload/mod.rs"]
mod workload;

use std::{env, time::Duration};

use callers::{Operation, Round, interleave, ratio, through};
use flood::Trouble;
use servers::Server;
use workload::{layered, runtime};

const STORES: [&str; 4] = ["postgres", "sqlite", "redis", "memory"];
const CASES: [&str; 16] = [
    "million",
    "ten-million",
    "distance",
    "duplicates",
    "overload",
    "flood",
    "flood-paused",
    "flood-slowed",
    "listing",
    "tracking",
    "steps",
    "moving",
    "reconciler",
    "backlog",
    "busy",
    "idle",
];
const CALLERS: usize = 64;
const ROUND: Duration = Duration::from_millis(250);

async fn compare(name: &str, rounds: usize) {
    let server = Server::start(name).await;
    // A table each, since a write by another connection empties SQLite's cache.
    let tables = [server.with_new_table().await, server.with_new_table().await];
    let subjects: [(&str, Operation); 3] = [
        ("bare commands", by_hand::singly(tables[0].commands().await)),
        ("batched by hand", by_hand::batched(tables[1].commands().await, server.senders())),
        ("the layer", through(layered(server.store().await))),
    ];
    for callers in [CALLERS, 1] {
        let run = async |at: usize| Round::run(&subjects[at].1, callers, ROUND).await;
        let results = interleave(subjects.len(), rounds, run).await;
        println!("{name}, {callers} at a time");
        for ((subject, _), rounds) in subjects.iter().zip(&results) {
            let [bare, by_hand] = [0, 1].map(|other| ratio(rounds, &results[other]));
            let summary = Round::summary(rounds);
            println!("  {subject:16}{summary}  {bare:5.2}× bare  {by_hand:4.2}× by hand");
        }
    }
    println!("{name}: {} bytes a record", server.bytes_a_record().await);
}

async fn run(case: Option<&str>, name: &str, rounds: impl Fn(usize) -> usize) {
    match (case, name) {
        (Some("steps"), _) => steps::measure(name, rounds(21)).await,
        (Some("backlog"), _) => reconciler::backlog(name).await,
        (Some("busy"), _) => reconciler::busy(name, rounds(21)).await,
        (Some("idle"), _) => reconciler::idle(name, rounds(11)).await,
        (Some("reconciler"), _) => {
            reconciler::backlog(name).await;
            reconciler::busy(name, rounds(21)).await;
            reconciler::idle(name, rounds(11)).await;
        }
        (_, "memory")
        | (Some("million" | "ten-million"), "redis")
        | (Some("moving" | "flood-slowed"), "postgres")
        | (Some("distance" | "duplicates"), "sqlite") => {}
        (None, _) => compare(name, rounds(41)).await,
        (Some("million"), _) => full::compare(name, rounds(5), &[1]).await,
        (Some("ten-million"), _) => full::compare(name, rounds(5), &[1, 10]).await,
        (Some("distance"), _) => distance::steps(name, rounds(7)).await,
        (Some("duplicates"), _) => distance::duplicates(name, rounds(7)).await,
        (Some("overload"), _) => overload::run(name).await,
        (Some("flood"), _) => flood::run(name, Trouble::None).await,
        (Some("flood-paused"), _) => flood::run(name, Trouble::Pause).await,
        (Some("flood-slowed"), _) => flood::run(name, Trouble::Neighbour).await,
        (Some("tracking"), _) => tracking::compare(name, rounds(21)).await,
        (Some("moving"), _) => moving::compare(name, rounds(21)).await,
        (Some(_), _) => tracking::list(name).await,
    }
}

/// One thread, which leaves the server a core of its own on a small machine.
fn main() {
    let rounds = env::var("ROUNDS").ok().map(|text| {
        text.parse().ok().filter(|rounds| *rounds > 0).expect("ROUNDS is a number above 0")
    });
    let words: Vec<_> = env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for word in &words {
        let is_known = STORES.contains(&&**word) || CASES.contains(&&**word);
        assert!(is_known, "{word:?} is not one of {STORES:?} or {CASES:?}");
    }
    let has = |word: &&str| words.iter().any(|given| given == word);
    let mut cases: Vec<_> = CASES.into_iter().filter(has).map(Some).collect();
    cases.extend(cases.is_empty().then_some(None));
    for name in STORES.into_iter().filter(|name| has(name) || !STORES.iter().any(has)) {
        for &case in &cases {
            runtime().block_on(run(case, name, |usual| rounds.unwrap_or(usual)));
        }
    }
}
