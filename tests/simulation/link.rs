//! One process's way to the store, and all that goes wrong on it.

use std::{
    future::pending,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::time::{Instant, sleep, sleep_until};
use tower_idempotency::{
    BoxStore, IdempotencyStore,
    store::{
        Claim, ClaimOutcome, Page, Receipt, Record, RecordId, RecordInfo, Resolution, StepWrite,
        StoreError, StoreErrorKind, StoredResponse,
    },
};

use crate::{
    history::Entry,
    steps,
    world::{LEASE, Planted, World, millis},
};

#[derive(Clone, Copy)]
pub(crate) enum Health {
    Fine,
    /// Its store calls fail.
    CutOff {
        until: Instant,
    },
    /// Its store calls and its handlers stand still.
    Paused {
        until: Instant,
    },
    /// Nothing that it does has any effect again.
    Crashed,
}

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) world: Arc<World>,
    pub(crate) health: Arc<Mutex<Health>>,
    pub(crate) entry: Entry,
    /// Which store of a move it leads to.
    pub(crate) side: usize,
    /// Its lookups find nothing, which is a planted bug.
    pub(crate) is_blind: bool,
}

#[derive(Clone)]
enum Write {
    Claim,
    Renew,
    Complete(StoredResponse),
    Release,
    Abandon,
    Steps(StepWrite),
    Resume(Box<RecordInfo>),
}

enum Reply {
    Outcome(ClaimOutcome),
    Receipt(Receipt),
}

impl Link {
    pub(crate) fn new(world: &Arc<World>) -> Self {
        let health = Arc::new(Mutex::new(Health::Fine));
        Self { world: world.clone(), health, entry: Entry::Layer, side: 0, is_blind: false }
    }

    fn store(&self) -> &BoxStore {
        self.world.moving.as_ref().map_or(&self.world.store, |moving| &moving.stores[self.side])
    }

    pub(crate) fn has_crashed(&self) -> bool {
        matches!(self.health(), Health::Crashed)
    }

    pub(crate) fn health(&self) -> Health {
        match *self.health.lock().unwrap() {
            Health::CutOff { until } | Health::Paused { until } if until <= Instant::now() => {
                Health::Fine
            }
            health => health,
        }
    }

    /// Resolves when the process is running.
    pub(crate) async fn awake(&self) {
        loop {
            match self.health() {
                Health::Fine | Health::CutOff { .. } => return,
                Health::Paused { until } => sleep_until(until).await,
                Health::Crashed => pending().await,
            }
        }
    }

    /// For a reconciler's calls, which have no claim.
    pub(crate) async fn reach(&self) -> Result<&World, StoreError> {
        self.awake().await;
        match self.health() {
            Health::CutOff { .. } => Err(StoreError::new(StoreErrorKind::Unavailable, "cut off")),
            _ => Ok(&self.world),
        }
    }

    /// Under `SharedRecords`, the first job's record is one that the layer uses too.
    fn as_sent(&self, claim: &Claim) -> Claim {
        if self.entry == Entry::Runner
            && self.world.has(Planted::SharedRecords)
            && self.world.first_job.get_or_init(|| *claim.id()) == claim.id()
        {
            let shared = Claim::new(RecordId::new("0", "0"), *claim.fingerprint(), *claim.owner());
            return shared.with_lease(claim.lease()).with_takeover(claim.allows_takeover());
        }
        claim.clone()
    }

    async fn send(&self, claim: &Claim, write: Write) -> Result<Reply, StoreError> {
        let (world, claim) = (&self.world, &self.as_sent(claim));
        if world.moving.is_some() && matches!(write, Write::Claim | Write::Resume(_)) {
            world.log_claim(claim, |log, _| log.side = self.side);
        }
        let deliver = || apply(self.clone(), claim.clone(), write.clone());
        let hinder = || _ = world.log_claim(claim, |log, now| log.hindered.push(now));
        self.carry(deliver, hinder, matches!(write, Write::Claim)).await
    }

    /// A call that has no claim. It meets faults only in a move, where it is part of a claim.
    async fn ask<T: Send + 'static, F>(&self, call: impl Fn(BoxStore) -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>> + Send + 'static,
    {
        let deliver = || call(self.store().clone());
        let Some(moving) = &self.world.moving else { return deliver().await };
        moving.strike(self);
        self.carry(deliver, || (), false).await
    }

    async fn carry<T: Send + 'static, F>(
        &self,
        deliver: impl Fn() -> F,
        hinder: impl Fn(),
        is_claim: bool,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>> + Send + 'static,
    {
        let world = &self.world;
        let down = || Err(StoreError::new(StoreErrorKind::Unavailable, "a simulated fault"));
        if !world.store.has_leases() {
            return deliver().await;
        }
        if !matches!(self.health(), Health::Fine) {
            hinder();
            self.awake().await;
            if matches!(self.health(), Health::CutOff { .. }) {
                return down();
            }
        }
        if world.moving.as_ref().is_some_and(|moving| moving.is_down(self.side)) {
            hinder();
            return down();
        }
        let (fault, delay) =
            world.draw(|random| (world.draw_fault(random), millis(random, LEASE * 2)));
        let Some(fault) = fault else {
            sleep(delay / 500).await;
            return deliver().await;
        };
        hinder();
        // A call in the network arrives even if its sender has given up.
        let arrive_late = |delay: Duration| {
            let call = deliver();
            tokio::spawn(async move {
                sleep(delay).await;
                call.await
            })
        };
        match fault {
            Fault::Refused => down(),
            Fault::ReplyLost => deliver().await.and(down()),
            Fault::ReplyLate => {
                let reply = deliver().await;
                sleep(delay / 4).await;
                reply
            }
            Fault::Late => arrive_late(delay).await.unwrap(),
            Fault::Resent => deliver().await.and(deliver().await),
            Fault::CopyLate => {
                // Nobody can account for a claim that the network makes anew after its release.
                if !(is_claim && world.log(|history, _| history.has_only_stalls)) {
                    arrive_late(delay);
                }
                deliver().await
            }
        }
    }

    async fn write(&self, claim: &Claim, write: Write) -> Result<Receipt, StoreError> {
        let Reply::Receipt(receipt) = self.send(claim, write).await? else { unreachable!() };
        Ok(receipt)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Fault {
    Refused,
    ReplyLost,
    ReplyLate,
    Late,
    Resent,
    CopyLate,
}

impl Fault {
    pub(crate) const ALL: [Self; 6] =
        [Self::Refused, Self::ReplyLost, Self::ReplyLate, Self::Late, Self::Resent, Self::CopyLate];
}

async fn apply(link: Link, mut claim: Claim, write: Write) -> Result<Reply, StoreError> {
    let world = &link.world;
    if world.has(Planted::EndlessLease) {
        claim = claim.with_lease(Duration::MAX);
    }
    let (store, claim) = (link.store(), &claim);
    let reply = match &write {
        Write::Claim => Reply::Outcome(store.claim(claim).await?),
        Write::Renew => Reply::Receipt(store.renew(claim).await?),
        Write::Complete(response) => Reply::Receipt(store.complete(claim, response).await?),
        Write::Release => Reply::Receipt(store.release(claim).await?),
        Write::Abandon => Reply::Receipt(store.abandon(claim).await?),
        Write::Steps(steps) => Reply::Receipt(store.save_steps(claim, steps).await?),
        Write::Resume(seen) => Reply::Receipt(store.resume(claim, seen).await?),
    };
    if matches!(write, Write::Steps(_)) && claim.tracked_for().is_none() {
        steps::note_stored(world, store.lookup(claim.id()).await?);
    }
    let is_refreshed = match &reply {
        Reply::Outcome(outcome) => matches!(outcome, ClaimOutcome::Granted { .. }),
        Reply::Receipt(receipt) => matches!(write, Write::Renew) && receipt.applied(),
    };
    if is_refreshed {
        world.log_claim(claim, |log, now| {
            log.refreshed.extend((log.side == link.side).then_some(now))
        });
    }
    Ok(reply)
}

impl IdempotencyStore for Link {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        let Reply::Outcome(outcome) = self.send(claim, Write::Claim).await? else { unreachable!() };
        Ok(outcome)
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        if self.world.has(Planted::NoRenewal) {
            return Ok(Receipt::new(true));
        }
        self.write(claim, Write::Renew).await
    }

    async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        self.write(claim, Write::Complete(response.clone())).await
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        match self.write(claim, Write::Release).await {
            Err(_) if self.world.has(Planted::ReleaseTriedOnce) => Ok(Receipt::new(true)),
            receipt => receipt,
        }
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.write(claim, Write::Abandon).await
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        let id = *id;
        let found = self.ask(move |store| async move { store.lookup(&id).await }).await?;
        Ok(found.filter(|_| !self.is_blind))
    }

    async fn forget(&self, id: &RecordId) -> Result<bool, StoreError> {
        self.store().forget(id).await
    }

    fn has_leases(&self) -> bool {
        self.world.store.has_leases()
    }

    fn check_steps(&self) -> Result<(), StoreError> {
        self.world.store.check_steps()
    }

    async fn save_steps(&self, claim: &Claim, write: &StepWrite) -> Result<Receipt, StoreError> {
        let write = Write::Steps(write.clone());
        if self.world.has(Planted::ValueBeforeStored) {
            let (link, claim) = (self.clone(), claim.clone());
            tokio::spawn(async move { link.write(&claim, write).await });
            return Ok(Receipt::new(true));
        }
        self.write(claim, write).await
    }

    fn check_tracking(&self) -> Result<(), StoreError> {
        self.world.store.check_tracking()
    }

    async fn resume(&self, claim: &Claim, seen: &RecordInfo) -> Result<Receipt, StoreError> {
        self.write(claim, Write::Resume(Box::new(seen.clone()))).await
    }

    async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>, StoreError> {
        let id = *id;
        self.ask(move |store| async move { store.inspect(&id).await }).await
    }

    async fn unfinished(&self, _: Option<&str>, _: usize) -> Result<Page, StoreError> {
        let page = self.ask(|store| async move { store.unfinished(None, 100).await }).await?;
        let mut records = page.records().to_vec();
        // A store's order is not seeded.
        records.sort_by_key(|seen| *seen.id().as_bytes());
        Ok(Page::new(records, 0, None))
    }

    async fn resolve(&self, resolution: &Resolution) -> Result<Receipt, StoreError> {
        self.ask(|store| {
            let resolution = resolution.clone();
            async move { store.resolve(&resolution).await }
        })
        .await
    }

    async fn wait(&self, id: &RecordId) {
        self.world.store.wait(id).await;
    }
}
