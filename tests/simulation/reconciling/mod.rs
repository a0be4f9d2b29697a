//! Checkouts with tracking, whose callers may never return, and reconcilers and people who act on old looks.

mod books;
mod shop;

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};
use tower_idempotency::{
    IdempotencyStore,
    store::{RecordInfo, RecordState},
};

use self::{
    books::Books,
    shop::{Shop, TTL, id_of},
};
use crate::{
    link::Health,
    seeds,
    support::{Bug, SECOND},
    world::{DEADLINE, INSTANCES, LEASE, Planted, Stores, World, in_world, millis},
};

const KEYS: [&str; 6] = ["order-1", "order-2", "order-3", "order-4", "order-5", "order-6"];

/// Each of these histories is several times as long as the others, so there are fewer.
const ONE_IN: usize = 5;

struct Play {
    world: Arc<World>,
    random: Rng,
    shops: Vec<Shop>,
    /// One for each shop, or none yet.
    reconcilers: Vec<JoinSet<()>>,
    boot: Box<dyn Fn() -> Shop>,
    encrypts: bool,
}

impl Play {
    fn any_shop(&mut self) -> Shop {
        self.shops[self.random.usize(..INSTANCES)].clone()
    }

    fn start_reconcilers(&mut self) {
        self.reconcilers = self.shops.iter().map(Shop::start_reconciler).collect();
    }

    fn restart(&mut self, index: usize) {
        self.shops[index] = (self.boot)();
        if let Some(reconciler) = self.reconcilers.get_mut(index) {
            *reconciler = self.shops[index].start_reconciler();
        }
    }

    /// In a move, a process can also die in the middle of a claim.
    fn replace_the_dead(&mut self) {
        for index in 0..INSTANCES {
            if self.shops[index].link.has_crashed() {
                self.restart(index);
            }
        }
    }

    /// Lets some time pass, in which an instance may be cut off, paused or killed.
    async fn tick(&mut self) {
        sleep(millis(&mut self.random, LEASE)).await;
        self.replace_the_dead();
        let chosen = self.random.usize(..INSTANCES);
        let until = Instant::now() + millis(&mut self.random, 3 * LEASE);
        let link = self.shops[chosen].link.clone();
        *link.health.lock().unwrap() = match self.random.u8(..12) {
            _ if !self.world.store.has_leases() => return,
            0 => Health::CutOff { until },
            1 => Health::Paused { until },
            2 => {
                self.restart(chosen);
                Health::Crashed
            }
            _ => return,
        };
    }

    /// Notes what has finished, and returns what has not.
    async fn look(&self) -> Vec<RecordInfo> {
        let mut unfinished = Vec::new();
        for key in KEYS {
            let Some(seen) = self.world.store.inspect(&id_of(key)).await.unwrap() else { continue };
            let stored = seen.record().steps().map_or(&[][..], |steps| steps.as_bytes());
            let is_readable = stored.windows(key.len()).any(|text| text == key.as_bytes());
            self.shops[0].books(|books| {
                books.expect(!(self.encrypts && is_readable), "a label in the clear");
                match seen.record().state() {
                    RecordState::Finished(_) => books.order(key).is_finished = true,
                    _ => unfinished.push(seen),
                }
            });
        }
        unfinished
    }

    /// Callers come for less than a TTL, so no key is new twice.
    async fn serve(&mut self) {
        if self.random.bool() {
            self.start_reconcilers();
        }
        for round in 0..3 * KEYS.len() {
            let key = if round < KEYS.len() { round } else { self.random.usize(..KEYS.len() / 2) };
            tokio::spawn(self.any_shop().call(KEYS[key].into()));
            self.round().await;
        }
    }

    async fn round(&mut self) {
        self.tick().await;
        let is_attended = !self.reconcilers.is_empty();
        for seen in self.look().await.into_iter().filter(|_| is_attended) {
            let age = self.random.choice([SECOND, SECOND, 3 * LEASE, 2 * TTL]).unwrap();
            let (age, shop) = (millis(&mut self.random, age), self.any_shop());
            tokio::spawn(async move {
                sleep(age).await;
                shop.attend(seen).await;
            });
        }
    }

    /// Watches for longer than a finished record lasts, and an old look with it.
    async fn wait_out_the_ttl(&self) {
        for _ in 0..6 {
            sleep(TTL / 2).await;
            self.look().await;
        }
    }

    async fn settle(&mut self) {
        self.world.heal();
        self.replace_the_dead();
        self.shops[0].books(|books| books.is_healed = true);
        self.wait_out_the_ttl().await;
        for _ in 0..100 {
            let unfinished = self.look().await;
            if unfinished.is_empty() {
                break;
            }
            for seen in unfinished {
                self.shops[0].clone().attend(seen).await;
            }
            sleep(TTL / 2).await;
        }
        self.reconcilers.clear();
        let is_settled = self.look().await.is_empty();
        self.shops[0].books(|books| books.expect(is_settled, "a record is still unfinished"));
    }

    async fn use_the_keys_again(&self) {
        sleep(TTL + DEADLINE).await;
        let shop = &self.shops[0];
        for key in KEYS {
            shop.begin_refund(key).await;
        }
        let unfinished = self.look().await;
        shop.books(|books| {
            books.expect(unfinished.len() == KEYS.len(), "a finished record outlived its TTL")
        });
        for seen in unfinished {
            let label = shop.admin.label(&seen).ok().flatten();
            let is_new = label.is_some_and(|label| label.operation() == "POST /refunds");
            shop.books(|books| books.expect(is_new, "an earlier record's label"));
        }
    }
}

fn simulate(seed: u64, stores: Stores, bug: Option<Bug>) -> Books {
    in_world(seed, stores, bug.map(Planted::InStore), async |world, mut random| {
        let (books, encrypts) = (Arc::default(), random.bool() && cfg!(feature = "encryption"));
        let boot = {
            let world = world.clone();
            Box::new(move || Shop::boot(&world, &books, encrypts))
        };
        let shops = (0..INSTANCES).map(|_| boot()).collect();
        let mut play = Play { world, random, shops, reconcilers: Vec::new(), boot, encrypts };
        play.serve().await;
        if play.random.bool() {
            play.wait_out_the_ttl().await;
        }
        play.start_reconcilers();
        for _ in 0..12 {
            play.round().await;
        }
        play.settle().await;
        play.use_the_keys_again().await;
        let mut books = play.shops[0].books(std::mem::take);
        (0..play.world.looks.lock().unwrap().freed)
            .for_each(|_| books.count("empty records freed"));
        books
    })
}

#[test]
fn no_history_leaves_a_request_half_done() {
    check_histories(Stores::One, ONE_IN);
}

#[test]
fn no_history_of_a_move_leaves_a_request_half_done() {
    check_histories(Stores::Moving, 3 * ONE_IN);
}

fn check_histories(stores: Stores, one_in: usize) {
    let mut totals = BTreeMap::<_, usize>::new();
    for seed in seeds().step_by(one_in) {
        let books = simulate(seed, stores, None);
        books.check().unwrap_or_else(|violation| panic!("{books:#?}\nseed {seed}: {violation}"));
        books.tally.iter().for_each(|(event, count)| *totals.entry(*event).or_default() += count);
    }
    println!("{totals:#?}");
    assert!(totals.len() == 4 || seeds().count() < 100, "some event never happened");
}

#[test]
fn a_seed_always_gives_the_same_books() {
    for (seed, stores) in
        (0..20).map(|seed| (seed, Stores::One)).chain((0..5).map(|seed| (seed, Stores::Moving)))
    {
        let books = || format!("{:?}", simulate(seed, stores, None));
        assert_eq!(books(), books());
    }
}

#[test]
fn planted_bugs_are_caught() {
    for (bug, symptom) in [
        (Bug::ResumeMakesRecord, "a finished request was resumed"),
        (Bug::ResumeIgnoresChange, "two attempts had one number"),
        (Bug::LabelSurvivesRecord, "an earlier record's label"),
        (Bug::TrackedOnlyForTtl, "a charge was forgotten"),
    ] {
        let shows = |seed: &u64| simulate(*seed, Stores::One, Some(bug)).check() == Err(symptom);
        let seed = (0..400).find(shows).unwrap_or_else(|| panic!("{bug:?} went unnoticed"));
        println!("{bug:?} is caught by seed {seed}");
    }
}
