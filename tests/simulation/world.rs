//! Draws the settings, the requests and the mishaps from a seed, and plays them out.

use std::{
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};

use fastrand::Rng;
use futures_util::future::{join, join_all};
use http::HeaderName;
use tokio::time::{Instant, sleep, timeout};
use tower_idempotency::{
    BoxStore, IdempotencyLayer, IdempotencyStore, MemoryStore, OnFailure, OnLapse, Runner,
    Workspace,
    store::{Claim, Owner, RecordId},
};

use crate::{
    access::Access,
    caller::call,
    history::{Ask, ClaimLog, Entry, History},
    link::{Fault, Health, Link},
    looks::Looks,
    moving::Move,
    plan::Plan,
    stalls,
    support::{Bug, ModelStore, SECOND},
};

pub(crate) const LEASE: Duration = Duration::from_secs(3);
pub(crate) const DEADLINE: Duration = Duration::from_secs(12);
pub(crate) const INSTANCES: usize = 3;
const EVENTS: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Planted {
    NoRenewal,
    ReleaseOnDisconnect,
    SharedWorkspace,
    EndlessLease,
    MarkIgnored,
    ReleaseInPlaceOfLapse,
    NoShield,
    ReleaseOnCancel,
    SharedRecords,
    ValueBeforeStored,
    ReleaseTriedOnce,
    /// `prepare` does not see the new store's records.
    BlindPrepare,
    /// `switch` does not see the old store's.
    BlindSwitch,
    InStore(Bug),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stores {
    One,
    Moving,
}

/// One process. Its layer and its runner share their mishaps.
#[derive(Clone)]
pub(crate) struct Instance {
    pub(crate) layer: IdempotencyLayer<Access>,
    pub(crate) runner: Runner<Access>,
}

impl Instance {
    pub(crate) fn strike(&self, health: Health) {
        *self.layer.store().link.health.lock().unwrap() = health;
    }
}

pub(crate) struct World {
    pub(crate) store: BoxStore,
    pub(crate) moving: Option<Move>,
    pub(crate) latest_claim: Mutex<Option<Claim>>,
    pub(crate) first_job: OnceLock<RecordId>,
    pub(crate) looks: Mutex<Looks>,
    planted: Option<Planted>,
    start: Instant,
    random: Mutex<Rng>,
    faults_per_100: Mutex<u8>,
    owners: Mutex<Vec<Owner>>,
    history: Mutex<History>,
}

pub(crate) fn millis(random: &mut Rng, below: Duration) -> Duration {
    Duration::from_millis(random.u64(..below.as_millis() as u64))
}

impl World {
    pub(crate) fn has(&self, bug: Planted) -> bool {
        self.planted == Some(bug)
    }

    pub(crate) fn draw<T>(&self, draw: impl FnOnce(&mut Rng) -> T) -> T {
        draw(&mut self.random.lock().unwrap())
    }

    pub(crate) fn draw_fault(&self, random: &mut Rng) -> Option<Fault> {
        random
            .choice(Fault::ALL)
            .filter(|_| random.u8(..100) < *self.faults_per_100.lock().unwrap())
    }

    pub(crate) fn log<T>(&self, write: impl FnOnce(&mut History, Duration) -> T) -> T {
        write(&mut self.history.lock().unwrap(), self.start.elapsed())
    }

    /// Returns the claim's place in the history.
    pub(crate) fn log_claim(
        &self,
        claim: &Claim,
        write: impl FnOnce(&mut ClaimLog, Duration),
    ) -> usize {
        let mut owners = self.owners.lock().unwrap();
        self.log(|history, now| {
            let index =
                owners.iter().position(|owner| owner == claim.owner()).unwrap_or_else(|| {
                    owners.push(*claim.owner());
                    history.claims.push(ClaimLog::default());
                    owners.len() - 1
                });
            write(&mut history.claims[index], now);
            index
        })
    }

    pub(crate) fn heal(&self) {
        *self.faults_per_100.lock().unwrap() = 0;
        self.log(|history, now| history.healed = now);
    }

    pub(crate) fn boot(self: &Arc<Self>) -> Instance {
        let link = Link::new(self);
        let link = |entry| Link { entry, ..link.clone() }.into_access();
        let (on_lapse, mut on_failure) =
            self.log(|history, _| (history.on_lapse, history.on_failure));
        if on_failure == OnFailure::Lapse && self.has(Planted::ReleaseInPlaceOfLapse) {
            on_failure = OnFailure::Release;
        }
        let wait = self.draw(|random| u32::from(random.u8(..4) == 0)) * SECOND;
        let workspace = Workspace::header(HeaderName::from_static("workspace"));
        let layer = IdempotencyLayer::builder(link(Entry::Layer), workspace)
            .lease(LEASE)
            .detached_deadline(DEADLINE)
            .on_lapse(on_lapse)
            .on_failure(on_failure)
            .wait_for_in_flight(wait);
        let runner = Runner::builder(link(Entry::Runner))
            .lease(LEASE)
            .detached_deadline(DEADLINE)
            .on_lapse(on_lapse)
            .on_failure(on_failure)
            .wait_for_in_flight(wait);
        Instance { layer: layer.build().unwrap(), runner: runner.build().unwrap() }
    }
}

pub(crate) fn on_paused_time<T>(seed: u64, play: impl AsyncFnOnce(Rng) -> T) -> T {
    // The layer draws its jitter from this thread's generator.
    fastrand::seed(seed);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        // A label's time follows the paused clock only while that is ahead of the real one.
        tokio::time::advance(Duration::from_secs(86_400)).await;
        play(Rng::with_seed(seed)).await
    })
}

/// Runs `play` on paused time, in the world that `seed` gives.
pub(crate) fn in_world<T>(
    seed: u64,
    stores: Stores,
    planted: Option<Planted>,
    play: impl AsyncFnOnce(Arc<World>, Rng) -> T,
) -> T {
    on_paused_time(seed, async |mut random| {
        let bug = match planted {
            Some(Planted::InStore(bug)) => Some(bug),
            _ => None,
        };
        let failure_policies = [
            OnFailure::Release,
            OnFailure::Release,
            OnFailure::Lapse,
            OnFailure::Replay,
            OnFailure::Reject,
        ];
        let history = History {
            on_lapse: if random.u8(..4) == 0 { OnLapse::Reject } else { OnLapse::TakeOver },
            on_failure: random.choice(failure_policies).unwrap(),
            requests: Vec::new(),
            runs: Vec::new(),
            answers: Vec::new(),
            claims: Vec::new(),
            step_runs: Vec::new(),
            step_results: Vec::new(),
            has_drained: false,
            has_only_stalls: seed % 8 >= 6,
            healed: Duration::ZERO,
        };
        let moving = (stores == Stores::Moving).then(|| Move::draw(&mut random));
        let world = Arc::new(World {
            store: match (&moving, random.u8(..8)) {
                (Some(moving), _) => moving.whole(),
                (None, 0) => BoxStore::new(MemoryStore::new()),
                _ => BoxStore::new(ModelStore::with_bug(bug)),
            },
            moving,
            latest_claim: Mutex::default(),
            first_job: OnceLock::new(),
            looks: Mutex::default(),
            planted,
            start: Instant::now(),
            faults_per_100: Mutex::new(random.choice([0, 5, 20, 60]).unwrap()),
            random: Mutex::new(random.fork()),
            owners: Mutex::default(),
            history: Mutex::new(history),
        });
        play(world, random).await
    })
}

pub(crate) fn simulate(seed: u64, stores: Stores, planted: Option<Planted>) -> History {
    in_world(seed, stores, planted, async |world, mut random| {
        let has_steps = seed % 2 == 1;
        let instances = if world.log(|history, _| history.has_only_stalls) {
            stalls::play(&world, &mut random, has_steps).await
        } else {
            let instances = play(&world, &mut random, has_steps).await;
            settle(&world, &instances, has_steps).await;
            instances
        };
        drain(&world, &instances).await;
        world.log(|history, _| History {
            requests: history.requests.clone(),
            runs: history.runs.clone(),
            answers: std::mem::take(&mut history.answers),
            claims: std::mem::take(&mut history.claims),
            step_runs: history.step_runs.clone(),
            step_results: history.step_results.clone(),
            ..*history
        })
    })
}

/// Returns the instances that are alive once every caller has its answer or has left.
async fn play(world: &Arc<World>, random: &mut Rng, has_steps: bool) -> Vec<Instance> {
    let mut instances: Vec<_> = (0..INSTANCES).map(|_| world.boot()).collect();
    let mut callers = Vec::new();
    let jobs_per_100 = random.choice([0, 0, 50, 100]).unwrap();
    for _ in 0..EVENTS {
        sleep(millis(random, LEASE / 2)).await;
        replace_the_dead(world, &mut instances);
        let (chosen, until) =
            (random.usize(..INSTANCES), Instant::now() + millis(random, LEASE * 3));
        let strike = Instance::strike;
        match if world.store.has_leases() { random.u8(..24) } else { u8::MAX } {
            0 => instances.iter().for_each(|instance| strike(instance, Health::CutOff { until })),
            1 => strike(&instances[chosen], Health::CutOff { until }),
            2 | 3 => strike(&instances[chosen], Health::Paused { until }),
            4 => strike(&std::mem::replace(&mut instances[chosen], world.boot()), Health::Crashed),
            _ => {
                let plan = Plan::draw(random, jobs_per_100, has_steps);
                callers.push(tokio::spawn(call(instances[chosen].clone(), plan)));
            }
        }
    }
    join_all(callers).await.into_iter().for_each(Result::unwrap);
    replace_the_dead(world, &mut instances);
    instances
}

/// In a move, a process can also die in the middle of a claim.
fn replace_the_dead(world: &Arc<World>, instances: &mut [Instance]) {
    let dead = instances.iter_mut().filter(|instance| instance.layer.store().link.has_crashed());
    dead.for_each(|instance| *instance = world.boot());
}

/// Heals every fault, lets all work end, and then asks for every key. With steps, it then
/// forgets each key and asks again.
async fn settle(world: &World, instances: &[Instance], has_steps: bool) {
    world.heal();
    sleep(DEADLINE + LEASE * 5).await;
    for bits in 0..if has_steps { 32 } else { 16 } {
        if bits == 16 {
            forget_all(world, &instances[0].runner).await;
        }
        let entry = if bits & 8 == 0 { Entry::Layer } else { Entry::Runner };
        let ask = Ask {
            entry,
            workspace: bits & 1,
            key: bits >> 1 & 1,
            payload: bits >> 2 & 1,
            life: bits >> 4,
        };
        call(instances[usize::from(bits) % INSTANCES].clone(), Plan::probe(ask, has_steps)).await;
    }
}

async fn drain(world: &World, instances: &[Instance]) {
    let drains = join_all(instances.iter().map(|one| join(one.layer.drain(), one.runner.drain())));
    let has_drained = timeout(SECOND, drains).await.is_ok();
    world.log(|history, _| history.has_drained = has_drained);
}

async fn forget_all(world: &World, runner: &Runner<Access>) {
    for (workspace, key) in [("0", "0"), ("0", "1"), ("1", "0"), ("1", "1")] {
        for id in [RecordId::new(workspace, key), runner.record_id(workspace, key)] {
            world.store.forget(&id).await.unwrap();
        }
    }
}
