//! The `checkout` example with a reconciler on each instance, and callers who leave or come back late.
//!
//! Some checkouts panic, hang or fail on every try, and for others the providers time out and act later.
//! The reconcilers must log each one that they cannot finish, and a person settles it with the tool.

mod audit;
mod blows;
mod caller;
mod guide;
mod overtaken;
mod person;

use blows::{Aim, Striker};
use futures_util::future::join_all;

use super::{Blow, POINTS, Store};

/// A pair of instances has an outage that outlasts the TTL before each run of this many blows.
const BLOWS_PER_OUTAGE: usize = 50;

async fn nothing_is_left_unfinished(store: Store) {
    let _sharing = crate::MACHINE.read().await;
    let count = crate::size("BLOWS", 54);
    let is_in_transaction = |point: &str| matches!(point, "order-inserted" | "order-uncommitted");
    let points = POINTS.into_iter().filter(|at| store != Store::Redis || !is_in_transaction(at));
    let of_reconciler =
        ["order-made", "sms-asked", "giving-up", "before-refund", "refund-begun", "refund-made"];
    let aims = points.chain(["input-begun"]).map(Aim::Handler);
    let aims = aims.chain(of_reconciler.map(Aim::Reconciler)).chain([Aim::Anywhere; 8]);
    let round = aims.flat_map(|aim| [(Blow::Kill, aim), (Blow::Pause, aim)]);
    let least = round.clone().count();
    assert!(count >= least, "it takes {least} blows to hit every point");
    let mut plan: Vec<_> = round.cycle().take(count).collect();
    fastrand::shuffle(&mut plan);

    // Pairs are struck side by side, so that their pauses overlap.
    let pairs = plan.chunks(count.div_ceil(4)).enumerate().map(|(index, plan)| {
        let plan = plan.to_vec();
        tokio::spawn(async move {
            let mut striker = Striker::start(store, index % 2 == 0).await;
            for blows in plan.chunks(BLOWS_PER_OUTAGE) {
                striker.add_hopeless().await;
                striker.outage().await;
                for &(blow, aim) in blows {
                    striker.strike(blow, aim).await;
                }
            }
            striker.finish().await
        })
    });
    let histories: Vec<_> = join_all(pairs).await.into_iter().map(Result::unwrap).collect();
    println!("{store:?}, {count} blows: {:?}", audit::check(&histories));
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_left_unfinished_on_redis() {
    nothing_is_left_unfinished(Store::Redis).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_left_unfinished_on_postgres() {
    nothing_is_left_unfinished(Store::Postgres).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_left_unfinished_on_sqlite() {
    nothing_is_left_unfinished(Store::Sqlite).await;
}
