//! Instances take turns at a long scan.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::task::JoinSet;
use tower_idempotency::{BoxStore, ConfigError, IdempotencyStore, Runner, store::StoredResponse};

use super::{open, watched::Watched};
use crate::{harness::claim, support::*};

const SHARED: [&str; 3] = ["redis", "postgres", "sqlite"];
const OFTEN: Duration = Duration::from_millis(10);

/// None is tracked, so a SQL store builds no index, and a scan looks at them all.
async fn fill(store: &BoxStore) {
    let finish = async |number: usize| {
        let claim = claim(&number.to_string());
        store.claim(&claim).await.unwrap();
        store.complete(&claim, &StoredResponse::from_bytes("x")).await.unwrap();
    };
    stream::iter(0..5000).for_each_concurrent(100, finish).await;
}

fn start(
    tasks: &mut JoinSet<Result<(), ConfigError>>,
    store: &BoxStore,
    every: Duration,
) -> Watched {
    let store = Watched::new(store.clone());
    let runner = Runner::builder(store.clone()).track_unfinished(MONTH).build().unwrap();
    tasks.spawn(runner.reconciler().every(every).run());
    store
}

fn whole_scans(instances: &[Watched]) -> usize {
    instances.iter().flat_map(Watched::pages).filter(|page| page.is_last).count()
}

async fn until_one_has_scanned(instances: &[Watched]) {
    eventually("a whole scan", async || (whole_scans(instances) > 0).then_some(())).await;
}

#[tokio::test]
async fn only_one_of_several_makes_a_long_scan() {
    for kind in SHARED {
        let ((store, _server), mut tasks) = (open(kind).await, JoinSet::new());
        fill(&store).await;
        let together = [(); 3].map(|()| start(&mut tasks, &store, DAY));
        until_one_has_scanned(&together).await;

        let late = start(&mut tasks, &store, OFTEN);
        eventually("five rounds", async || (late.lookups() > 5).then_some(())).await;
        assert_eq!((whole_scans(&together), late.pages().len()), (1, 0), "{kind}");
    }
}

#[tokio::test]
async fn the_turn_passes_on_when_its_holder_is_gone() {
    for kind in SHARED {
        let ((store, _server), mut tasks) = (open(kind).await, JoinSet::new());
        fill(&store).await;
        until_one_has_scanned(&[start(&mut tasks, &store, 3 * SECOND)]).await;
        tasks.shutdown().await;

        let next = [start(&mut tasks, &store, OFTEN)];
        until_one_has_scanned(&next).await;
        assert!(next[0].pages().len() > 2, "{kind}");
    }
}
