use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use dashmap::{DashMap, Entry as Slot};
use foldhash::fast::RandomState;
use tokio::{sync::watch, time::Instant};

use super::{
    entry::{Entry, Head, Open, State, finished_cost, unfinished_cost},
    expiry::{ExpiryQueue, Padded, SPREAD},
    listing::Bookmarks,
};
use crate::store::{Claim, ClaimOutcome, Record, RecordId, StepWrite, StoredResponse};

/// A map shrinks all at once, and a shard grows all at once. Many of each keep those pauses short.
pub(super) const MAPS: usize = 32;
const SHARDS_PER_MAP: usize = 8;

// Ids are hashes already, but a caller could search for keys that share a bucket.
type Map = DashMap<RecordId, Entry, RandomState>;

#[derive(Debug, thiserror::Error)]
#[error("its budget of {0} bytes is used up; raise it with `MemoryStore::with_max_bytes`")]
pub(super) struct OverBudget(usize);

/// The records and their accounts. Every operation holds one shard's lock throughout.
pub(super) struct Table {
    maps: [Map; MAPS],
    pub(super) bookmarks: Bookmarks,
    expiry: ExpiryQueue,
    epoch: Instant,
    system_epoch: SystemTime,
    max_bytes: usize,
    used_bytes: Padded<AtomicUsize>,
}

impl Table {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self {
            maps: std::array::from_fn(|_| {
                Map::with_hasher_and_shard_amount(RandomState::default(), SHARDS_PER_MAP)
            }),
            bookmarks: Bookmarks::default(),
            expiry: ExpiryQueue::default(),
            epoch: Instant::now(),
            system_epoch: SystemTime::now(),
            max_bytes,
            used_bytes: Padded::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.maps.iter().map(Map::len).sum()
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.used_bytes.0.load(Relaxed)
    }

    pub(super) fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, OverBudget> {
        self.making_room(|now| self.claim_at(claim, now))
    }

    /// Tries a write until it fits or every expired record is freed.
    pub(super) fn making_room<T>(
        &self,
        write: impl Fn(u64) -> Result<T, OverBudget>,
    ) -> Result<T, OverBudget> {
        let now = self.now();
        loop {
            match write(now) {
                Err(_) if self.free_batch_until(now, now) => {}
                result => return result,
            }
        }
    }

    fn claim_at(&self, claim: &Claim, now: u64) -> Result<ClaimOutcome, OverBudget> {
        let (label, expires_at) = (StepWrite::of_label(claim), now + claim.unfinished_millis());
        let cost = unfinished_cost(label.as_ref());
        let fresh = || Entry::running(claim, expires_at, 1, label);
        let mut slot = match self.map(claim.id()).entry(*claim.id()) {
            Slot::Occupied(slot) => slot,
            Slot::Vacant(slot) => {
                self.change_cost(0, cost)?;
                slot.insert(fresh());
                return Ok(ClaimOutcome::granted(1));
            }
        };
        let entry = slot.get_mut();
        let head = entry.head();
        if entry.is_expired(now) {
            self.change_cost(entry.cost(), cost)?;
            *entry = fresh();
        } else if matches!(entry.state(), Some(State::Abandoned { .. }))
            && claim.allows_takeover()
            && head.fingerprint == *claim.fingerprint()
        {
            entry.take_over(claim, if claim.is_tracked() { expires_at } else { 0 });
        } else if entry.owner() != Some(claim.owner()) {
            return Ok(ClaimOutcome::Existing(entry.to_record()));
        }
        Ok(ClaimOutcome::granted_with_steps(entry.head().attempt, entry.steps()))
    }

    pub(super) fn is_held(&self, claim: &Claim) -> bool {
        self.map(claim.id())
            .get(claim.id())
            .is_some_and(|entry| entry.owner() == Some(claim.owner()))
    }

    pub(super) fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<bool, OverBudget> {
        self.making_room(|now| self.complete_if_it_fits(claim, response, now))
    }

    fn complete_if_it_fits(
        &self,
        claim: &Claim,
        response: &StoredResponse,
        now: u64,
    ) -> Result<bool, OverBudget> {
        let Some(mut entry) = self.map(claim.id()).get_mut(claim.id()) else { return Ok(false) };
        if entry.owner() != Some(claim.owner()) {
            // A finished record drops its owner to save room, so a re-sent call is known by its bytes.
            return Ok(entry.response() == Some(response.as_bytes()));
        }
        self.change_cost(entry.cost(), finished_cost(response.as_bytes()))?;
        let head = entry.head();
        let expires_at = match claim.is_tracked() {
            true => now + claim.ttl_millis(),
            false => head.expires_at.max(now + claim.grace_millis()),
        };
        self.queue_expiry(claim.id(), expires_at);
        let head = Head { expires_at, ..head };
        *entry = Entry::finished(head, response);
        Ok(true)
    }

    pub(super) fn save_steps(&self, claim: &Claim, write: &StepWrite) -> Result<bool, OverBudget> {
        self.making_room(|now| {
            let Some(mut entry) = self.map(claim.id()).get_mut(claim.id()) else {
                return Ok(false);
            };
            let (cost, is_own) = (entry.cost(), entry.owner() == Some(claim.owner()));
            let Entry::Open(open) = &mut *entry else { return Ok(false) };
            if !is_own || open.head.attempt != write.attempt() {
                return Ok(false);
            }
            if open.steps.as_ref().is_none_or(|stored| stored.sequence() < write.sequence()) {
                self.change_cost(cost, unfinished_cost(Some(write)))?;
                open.head.expires_at = open.head.expires_at.max(now + claim.unfinished_millis());
                open.steps = Some(write.clone());
            }
            Ok(true)
        })
    }

    pub(super) fn release(&self, claim: &Claim) -> bool {
        self.remove_if(claim.id(), |entry| {
            entry.owner() == Some(claim.owner()) && entry.head().attempt == 1
        })
        .is_some()
            || self.lapse(claim, 0)
    }

    pub(super) fn abandon(&self, claim: &Claim) -> bool {
        self.lapse(claim, claim.abandoned_millis())
    }

    fn lapse(&self, claim: &Claim, grace_millis: u64) -> bool {
        let Some(mut entry) = self.map(claim.id()).get_mut(claim.id()) else { return false };
        if entry.owner() != Some(claim.owner()) {
            return false;
        }
        let expires_at = entry.head().expires_at.max(self.now() + grace_millis);
        let head = Head { expires_at, ..entry.head() };
        *entry = self.lapsed(claim.id(), head, entry.step_write().cloned());
        true
    }

    /// A lapsed record, which is in the expiry queue until it is dropped.
    pub(super) fn lapsed(&self, id: &RecordId, head: Head, steps: Option<StepWrite>) -> Entry {
        let state = State::Abandoned { _expiry: self.expiry.push_lapsed(*id, head.expires_at) };
        Entry::Open(Box::new(Open { head, state, steps }))
    }

    pub(super) fn lookup(&self, id: &RecordId) -> Option<Record> {
        let entry = self.map(id).get(id)?;
        (!entry.is_expired(self.now())).then(|| entry.to_record().with_steps(entry.steps()))
    }

    pub(super) fn forget(&self, id: &RecordId) -> bool {
        self.remove_if(id, |_| true).is_some_and(|entry| !entry.is_expired(self.now()))
    }

    pub(super) fn subscribe(&self, id: &RecordId) -> Option<watch::Receiver<()>> {
        self.map(id).get_mut(id)?.subscribe()
    }

    /// Frees one batch of expired records. Returns `false` if none was due.
    pub(super) fn free_batch(&self, now: u64) -> bool {
        now.checked_sub(SPREAD).is_some_and(|until| self.free_batch_until(until, now))
    }

    /// A full store also opens the group of the current second. What it finds alive there goes back
    /// under its exact time, so that the next refused write does not look at it again.
    fn free_batch_until(&self, until: u64, now: u64) -> bool {
        let Some(batch) = self.expiry.pop(until) else { return false };
        for id in &batch {
            self.remove_if(id, |entry| {
                let expires_at = entry.head().expires_at;
                if now < expires_at && expires_at <= until + SPREAD {
                    self.expiry.push_exact(*id, expires_at);
                }
                entry.is_expired(now)
            });
        }
        true
    }

    pub(super) fn next_due(&self) -> Option<u64> {
        self.expiry.next_due()
    }

    pub(super) async fn shrink_sparse_maps(&self) {
        for map in self.maps.iter().filter(|map| map.len() < map.capacity() / 8) {
            map.shrink_to_fit();
            tokio::task::yield_now().await;
        }
    }

    pub(super) fn now(&self) -> u64 {
        self.epoch.elapsed().as_millis() as u64
    }

    pub(super) fn system_time(&self, millis: u64) -> Option<SystemTime> {
        self.system_epoch.checked_add(Duration::from_millis(millis))
    }

    pub(super) fn queue_expiry(&self, id: &RecordId, expires_at: u64) {
        self.expiry.push(*id, expires_at);
    }

    pub(super) fn maps(&self) -> &[Map] {
        &self.maps
    }

    pub(super) fn map(&self, id: &RecordId) -> &Map {
        &self.maps[Self::map_index(id)]
    }

    pub(super) fn map_index(id: &RecordId) -> usize {
        usize::from(id.as_bytes()[0]) % MAPS
    }

    pub(super) fn remove_if(
        &self,
        id: &RecordId,
        condition: impl FnOnce(&Entry) -> bool,
    ) -> Option<Entry> {
        let (_, entry) = self.map(id).remove_if(id, |_, entry| condition(entry))?;
        self.used_bytes.0.fetch_sub(entry.cost(), Relaxed);
        Some(entry)
    }

    pub(super) fn change_cost(&self, old_cost: usize, new_cost: usize) -> Result<(), OverBudget> {
        let changed = |used: usize| {
            (used - old_cost).checked_add(new_cost).filter(|used| *used <= self.max_bytes)
        };
        match self.used_bytes.0.fetch_update(Relaxed, Relaxed, changed) {
            Ok(_) => Ok(()),
            Err(_) => Err(OverBudget(self.max_bytes)),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;
    use crate::store::{Fingerprint, Owner};

    fn claim(key: u8, ttl_millis: u64) -> Claim {
        let (id, owner) = (RecordId::from_bytes([key; 16]), Owner::from_bytes([key; 16]));
        Claim::new(id, Fingerprint::from_bytes([0; 32]), owner)
            .with_ttl(Duration::from_millis(ttl_millis))
    }

    fn response(len: usize) -> StoredResponse {
        StoredResponse::from_bytes(vec![0; len])
    }

    /// Two records of 4 kB that expire within one second, and room for one claim.
    fn nearly_full() -> Table {
        let table = Table::new(10_000);
        for claim in [claim(1, 1200), claim(2, 1700)] {
            table.claim(&claim).unwrap();
            assert!(table.complete(&claim, &response(4000)).unwrap());
        }
        table.claim(&claim(3, 60_000)).unwrap();
        table
    }

    #[tokio::test(start_paused = true)]
    async fn a_claim_gets_the_room_of_a_record_as_soon_as_that_expires() {
        let table = nearly_full();
        advance(Duration::from_millis(1199)).await;
        assert!(table.claim(&claim(4, 60_000)).is_err());
        advance(Duration::from_millis(1)).await;
        assert_eq!(table.claim(&claim(4, 60_000)).unwrap(), ClaimOutcome::granted(1));
        assert!(table.lookup(claim(2, 0).id()).is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_response_gets_the_room_of_expired_records_and_of_no_others() {
        let table = nearly_full();
        advance(Duration::from_millis(1699)).await;
        assert!(table.complete(&claim(3, 60_000), &response(8000)).is_err());
        advance(Duration::from_millis(1)).await;
        assert!(table.complete(&claim(3, 60_000), &response(8000)).unwrap());
        assert_eq!(table.len(), 1);
    }
}
