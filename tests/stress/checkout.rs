//! The `checkout` example under concurrent retries, killed and paused in and between its steps.
//!
//! A blow is a `kill -9`, or a `SIGSTOP` that outlasts the lease. That is 400 ms, or longer at first and on
//! a busy machine. Three pairs run side by side, one of them with encryption. No store syncs to a disk,
//! which a kill does not need.
//!
//! The example prints a line at each point between and inside its steps, and a request header holds an
//! attempt at one. There are twelve points, or ten on Redis, which has no transaction. Two blows in three
//! fall on a held attempt, and the rest at a random moment. A held attempt that is paused wakes only once
//! the other instance has answered for it. On SQLite that wait is bounded, because a paused process may
//! hold the file's write lock. At the end:
//!
//! - every point has been hit by both kinds of blow;
//! - every order is charged once and written once, and all its callers were told the same;
//! - no SMS was sent twice, and each acknowledged order has its SMS;
//! - no stored step ran again;
//! - every order left unknown had an earlier attempt that was cut off inside the SMS step: it died there,
//!   or lost its lease or its store. On a busy machine, load alone can do that.

mod audit;
mod blows;
mod caller;
mod moves;
mod pair;
mod reconciled;
mod stores;

use std::collections::BTreeSet;

use blows::{Blow, Striker};
use futures_util::future::join_all;
use stores::Store;

use crate::harness::*;

/// Pairs of instances that are struck side by side, so that their pauses overlap.
const PAIRS: usize = 3;

/// Every point that the example prints, in order.
const POINTS: [&str; 12] = [
    "before-charge",
    "charge-begun",
    "charge-made",
    "before-order",
    "order-begun",
    "order-inserted",
    "order-uncommitted",
    "order-made",
    "before-sms",
    "sms-begun",
    "sms-sent",
    "before-response",
];

async fn survives_blows(store: Store) {
    let _sharing = crate::MACHINE.read().await;
    let count = crate::size("BLOWS", 36);
    let is_in_transaction = |point: &str| matches!(point, "order-inserted" | "order-uncommitted");
    let points = POINTS.into_iter().filter(|at| store != Store::Redis || !is_in_transaction(at));
    let with_both = |aim| [(Blow::Kill, aim), (Blow::Pause, aim)];
    let aimed: Vec<_> = points.clone().map(Some).flat_map(with_both).collect();

    // Two blows in three are aimed.
    let round = aimed.chunks(4).flat_map(|four| [four, &with_both(None)].concat());
    let least = round.clone().count();
    assert!(count >= least, "it takes {least} blows to hit every point");
    let mut plan: Vec<_> = round.cycle().take(count).collect();
    fastrand::shuffle(&mut plan);

    let pairs = plan.chunks(count.div_ceil(PAIRS)).enumerate().map(|(index, plan)| {
        let plan = plan.to_vec();
        tokio::spawn(async move {
            let mut striker = Striker::start(store, index == 0).await;
            for (blow, aim) in plan {
                striker.strike(blow, aim).await;
            }
            striker.finish().await
        })
    });
    let histories: Vec<_> = join_all(pairs).await.into_iter().map(Result::unwrap).collect();
    let tally = audit::check(&histories);
    println!("{store:?}, {count} blows: {tally:?}");

    let hits = histories.iter().flat_map(|history| &history.hits);
    let hit: BTreeSet<_> = hits.map(|hit| (hit.blow, Some(hit.point.as_str()))).collect();
    assert_eq!(hit, aimed.into_iter().collect());
    let runs = histories.iter().flat_map(|history| &history.runs);
    let printed: BTreeSet<_> = runs.flat_map(|run| &run.points).map(String::as_str).collect();
    assert_eq!(printed, points.collect(), "the example has a point that no blow is aimed at");
}

#[tokio::test(flavor = "multi_thread")]
async fn survives_blows_on_redis() {
    survives_blows(Store::Redis).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn survives_blows_on_postgres() {
    survives_blows(Store::Postgres).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn survives_blows_on_sqlite() {
    survives_blows(Store::Sqlite).await;
}

#[tokio::test]
async fn the_printed_guide_holds_with_no_server() {
    let books = Scratch::new();
    let shop = Example::start("checkout", &["--books", &books.file("")]);
    let send = |cart, headers| shop.send(caller::purchase(cart, headers));
    let entries = || ["charges", "sms"].map(|book| audit::read_book(&books.file(book)).len());

    send("a", &[("fail-at", "before-order")]).await.is("500 ");
    assert_eq!(entries(), [1, 0]);
    let resumed = send("a", &[]).await;
    send("a", &[]).await.is(&format!("201 {} (replay)", resumed.text()));
    assert_eq!(shop.process.output().matches("charge-begun").count(), 1);

    send("b", &[("fail-at", "sms-sent")]).await.is("500 ");
    send("b", &[]).await.is("412 outcome_unknown");
    assert_eq!(send("c/d", &[]).await.says("letters, digits and hyphens").status, 422);
    assert_eq!(entries(), [2, 2]);
}
