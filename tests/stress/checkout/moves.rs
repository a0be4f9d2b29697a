//! Two instances of the `checkout` example move to PostgreSQL in rolling deploys, under steady traffic.
//!
//! They track, encrypt and reconcile. Each instance ends by `kill -9`, with a checkout held at some
//! point, and the switch is rolled back once. Callers retry on either instance, or leave their checkout to
//! the reconcilers. The example answers a forgotten key from its books, so an equal answer proves little:
//! within its TTL it must be a replay.

mod callers;

use std::{sync::Arc, time::Duration};

use callers::{Callers, TTL};
use tokio::time::sleep;
use tower_idempotency::{BoxStore, IdempotencyStore, store::RecordId};

use super::{
    audit::{Run, check_resumption},
    pair::{BOTH, Pair},
    stores::Store,
};
use crate::support::eventually;

const LEASE: Duration = Duration::from_secs(2);
/// Before the last deploy, which must wait for the old store.
const DEPLOYS: [&str; 4] = ["prepare", "switch", "prepare", "switch"];

struct Fleet {
    pair: Pair,
    new_url: String,
    stages: [&'static str; 2],
    callers: Arc<Callers>,
}

impl Fleet {
    fn replace(&mut self, index: usize, stage: &'static str) {
        self.pair.kill(index);
        self.stages[index] = stage;
        self.callers.note_stages(self.stages);
        let ttl = TTL.as_millis().to_string();
        let options = ["--reconcile-every", "100", "--ttl", &ttl, "--move-to", &self.new_url];
        self.pair.options = options.into_iter().chain(["--stage", stage]).map(Into::into).collect();
        self.pair.start(index, LEASE);
    }

    async fn kill(&mut self, index: usize, next_stage: &'static str) {
        self.callers.hold_one(self.pair.instance(index)).await;
        self.replace(index, next_stage);
    }

    /// The further kills fall while the two stages serve side by side.
    async fn deploy(&mut self, stage: &'static str, further_kills: usize) {
        for index in BOTH {
            self.kill(index, stage).await;
            self.callers.replay_all(index).await;
            for _ in 0..if index == 0 { further_kills } else { 0 } {
                let victim = fastrand::usize(..2);
                self.kill(victim, self.stages[victim]).await;
            }
        }
    }
}

async fn until_nothing_is_unfinished(store: &BoxStore) {
    eventually("the reconcilers to finish", || async {
        let mut page = store.unfinished(None, 1000).await.ok()?;
        while page.records().is_empty() && page.next().is_some() {
            page = store.unfinished(page.next(), 1000).await.ok()?;
        }
        sleep(LEASE / 20).await;
        page.records().is_empty().then_some(())
    })
    .await;
}

async fn moves_to_postgres(old: Store) {
    let _sharing = crate::MACHINE.read().await;
    let further_kills = (crate::size("MOVE_KILLS", 15) / (DEPLOYS.len() + 1)).saturating_sub(2);
    let pair = Pair::new(old, true, &[]).await;
    let (new_url, _) = Store::Postgres.create(&pair.books).await;
    let callers = Callers::new(pair.addresses.clone());
    let mut fleet = Fleet { pair, new_url, stages: ["old"; 2], callers: callers.clone() };
    for index in BOTH {
        fleet.replace(index, "old");
    }
    let traffic = callers.start().await;
    for stage in DEPLOYS {
        fleet.deploy(stage, further_kills).await;
    }

    // As the manual says: nothing unfinished, and then a TTL.
    let old_store = BoxStore::connect(&fleet.pair.url).await.unwrap();
    until_nothing_is_unfinished(&old_store).await;
    sleep(TTL).await;
    for cart in callers.carts() {
        assert_eq!(old_store.lookup(&RecordId::new("", &cart)).await.unwrap(), None, "{cart}");
    }
    fleet.deploy("new", further_kills).await;

    callers.stop(traffic).await;
    until_nothing_is_unfinished(&BoxStore::connect(&fleet.new_url).await.unwrap()).await;
    callers.come_back().await;
    let runs = fleet.pair.drain();
    let (carts, replays) = (callers.carts().len(), callers.replays());
    audit(&fleet.pair, &callers, &runs);

    let count = |is: fn(&Run) -> bool| runs.iter().filter(|run| is(run)).count();
    let killed = count(|run| run.status.is_none());
    let reconciled = count(|run| run.reached("reconciling") && run.status == Some(201));
    println!("{old:?}: {carts} checkouts, {killed} runs killed, {reconciled} reconciled");
    println!("  replays, by the stages that ran and replayed them: {replays:?}");
    assert!(killed > 0 && reconciled > 0, "the run proves too little");
    for stages in
        [("old", "prepare"), ("prepare", "switch"), ("switch", "prepare"), ("switch", "new")]
    {
        assert!(replays.contains_key(&stages), "the run proves too little: {stages:?}");
    }
}

fn audit(pair: &Pair, callers: &Callers, runs: &[Run]) {
    let books = ["charges", "orders", "sms", "refunds"].map(|book| pair.book(book));
    for (cart, checkout) in callers.take_checkouts() {
        let runs: Vec<_> = runs.iter().filter(|run| run.cart == cart).collect();
        let entries = books.each_ref().map(|book| {
            book.iter().filter(|it| it.0 == cart).map(|it| it.1.as_str()).collect::<Vec<_>>()
        });
        let story = format!("{cart}: {checkout:?}\n{entries:?}\n{runs:#?}");
        let [[charge], [order], sent @ ([] | [_]), []] = entries.each_ref().map(Vec::as_slice)
        else {
            panic!("the books do not agree: {story}");
        };
        let receipt = checkout.receipt.unwrap();
        assert!(receipt["charge"] == *charge && receipt["order"] == *order, "{story}");
        match receipt["sms"].as_str() {
            Some(sms) => assert_eq!(sent, [sms], "{story}"),
            None => assert!(runs.iter().any(|run| run.reached("sms-asked")), "{story}"),
        }
        // The provider honours keys, which would hide a checkout that began twice.
        let firsts = runs.iter().filter(|run| run.attempt == 1).flat_map(|run| &run.points);
        assert!(firsts.filter(|at| *at == "before-charge").count() <= 1, "it began twice: {story}");
        check_resumption(&runs);
        let was_taken_over = runs.iter().any(|run| run.attempt > 1);
        assert!(checkout.fresh_answers <= 1 || was_taken_over, "its record was lost: {story}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn from_sqlite() {
    moves_to_postgres(Store::Sqlite).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn from_redis() {
    moves_to_postgres(Store::Redis).await;
}
