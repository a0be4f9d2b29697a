//! Histories of a move: each process is in either of two neighbouring stages.
//!
//! Each call to either store meets the usual faults. A store can also be down for all, and a process can
//! stop or die between two calls, which is what leaves a key in both stores.

use std::sync::Mutex;

use fastrand::Rng;
use tokio::time::Instant;
use tower_idempotency::{BoxStore, store::MovingStore};

use crate::{
    access::Access,
    link::{Health, Link},
    support::ModelStore,
    world::{LEASE, Planted, millis},
};

const OLD: usize = 0;
const NEW: usize = 1;

#[derive(Clone, Copy)]
enum Stage {
    Old,
    Prepare,
    Switch,
    New,
}

pub(crate) struct Move {
    pub(crate) stores: [BoxStore; 2],
    stages: [Stage; 2],
    down_until: Mutex<[Instant; 2]>,
    mishaps_per_1000: u16,
}

impl Move {
    pub(crate) fn draw(random: &mut Rng) -> Self {
        use Stage::*;
        let pairs = [[Old, Prepare], [Prepare, Switch], [Prepare, Switch], [Switch, New]];
        Self {
            stores: [(); 2].map(|()| BoxStore::new(ModelStore::default())),
            stages: random.choice(pairs).unwrap(),
            down_until: Mutex::new([Instant::now(); 2]),
            mishaps_per_1000: random.choice([0, 30, 100, 250]).unwrap(),
        }
    }

    /// Both stores, with no faults.
    pub(crate) fn whole(&self) -> BoxStore {
        let [old, new] = self.stores.clone();
        BoxStore::new(MovingStore::prepare(old, new))
    }

    pub(crate) fn is_down(&self, side: usize) -> bool {
        Instant::now() < self.down_until.lock().unwrap()[side]
    }

    /// Strikes as `link` is about to read, which it does between the writes of one claim.
    pub(crate) fn strike(&self, link: &Link) {
        let world = &link.world;
        let (is_healed, may_die) =
            world.log(|history, _| (!history.healed.is_zero(), !history.has_only_stalls));
        let (dice, mishap, time) =
            world.draw(|random| (random.u16(..1000), random.usize(..6), millis(random, 3 * LEASE)));
        if is_healed || dice >= self.mishaps_per_1000 || !matches!(link.health(), Health::Fine) {
            return;
        }
        let until = Instant::now() + time;
        *link.health.lock().unwrap() = match mishap {
            OLD | NEW => return self.down_until.lock().unwrap()[mishap] = until,
            2 | 3 if may_die => Health::Crashed,
            4 => Health::CutOff { until },
            _ => Health::Paused { until },
        };
    }
}

impl Link {
    /// The store of a process that has just started.
    pub(crate) fn into_access(self) -> Access {
        let Some(moving) = &self.world.moving else {
            return Access { store: BoxStore::new(self.clone()), link: self };
        };
        let stage = self.world.draw(|random| random.choice(moving.stages).unwrap());
        let [old, new] = [OLD, NEW].map(|side| Self { side, ..self.clone() });
        let blind = |link, bug| Self { is_blind: self.world.has(bug), ..link };
        let store = match stage {
            Stage::Old => BoxStore::new(old),
            Stage::Prepare => {
                BoxStore::new(MovingStore::prepare(old, blind(new, Planted::BlindPrepare)))
            }
            Stage::Switch => {
                BoxStore::new(MovingStore::switch(blind(old, Planted::BlindSwitch), new))
            }
            Stage::New => BoxStore::new(new),
        };
        Access { link: self, store }
    }
}
