//! What a move to PostgreSQL costs a first request.

use tower_idempotency::{BoxStore, store::MovingStore};

use crate::{
    CALLERS, ROUND,
    callers::{Round, interleave, ratio, through},
    servers::Server,
    workload::layered,
};

pub(crate) async fn compare(name: &str, rounds: usize) {
    let servers = [Server::start(name).await, Server::start("postgres").await];
    let (old, new) = (servers[0].store().await, servers[1].store().await);
    let subjects = [
        (name, old.clone()),
        ("postgres", new.clone()),
        ("prepare", BoxStore::new(MovingStore::prepare(old.clone(), new.clone()))),
        ("switch", BoxStore::new(MovingStore::switch(old, new))),
    ];
    let subjects = subjects.map(|(subject, store)| (subject, through(layered(store))));
    for callers in [CALLERS, 1] {
        let run = async |at: usize| Round::run(&subjects[at].1, callers, ROUND).await;
        let results = interleave(subjects.len(), rounds, run).await;
        let slower = &results[usize::from(ratio(&results[1], &results[0]) < 1.0)];
        println!("{name} to postgres, {callers} at a time");
        for ((subject, _), rounds) in subjects.iter().zip(&results) {
            let (summary, ratio) = (Round::summary(rounds), ratio(rounds, slower));
            println!("  {subject:10}{summary}  {ratio:5.2}× the slower store");
        }
    }
}
