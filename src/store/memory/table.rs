use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dashmap::{DashMap, Entry as Slot};
use foldhash::fast::RandomState;
use tokio::{sync::watch, time::Instant};

use super::{
    entry::{CLAIM_COST, Entry, Open, State, finished_cost},
    expiry::ExpiryQueue,
};
use crate::{
    lanes::Padded,
    store::{Claim, ClaimOutcome, Record, RecordId, StoredResponse},
};

/// A map shrinks all at once, and a shard grows all at once. Many of each keep those pauses short.
const MAPS: usize = 32;
const SHARDS_PER_MAP: usize = 8;

// Ids are hashes already, but a caller could search for keys that share a bucket.
type Map = DashMap<RecordId, Entry, RandomState>;

#[derive(Debug, thiserror::Error)]
#[error("its budget of {0} bytes is used up; raise it with `MemoryStore::with_max_bytes`")]
pub(super) struct OverBudget(usize);

/// The records and their accounts. Every operation holds one shard's lock throughout.
pub(super) struct Table {
    maps: [Map; MAPS],
    expiry: ExpiryQueue,
    epoch: Instant,
    max_bytes: usize,
    used_bytes: Padded<AtomicUsize>,
}

impl Table {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self {
            maps: std::array::from_fn(|_| {
                Map::with_hasher_and_shard_amount(RandomState::default(), SHARDS_PER_MAP)
            }),
            expiry: ExpiryQueue::default(),
            epoch: Instant::now(),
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
        let now = self.now();
        loop {
            match self.claim_at(claim, now) {
                Err(_) if self.free_batch(now) => {}
                result => return result,
            }
        }
    }

    fn claim_at(&self, claim: &Claim, now: u64) -> Result<ClaimOutcome, OverBudget> {
        let fresh = || Entry::running(claim, now + claim.ttl_millis(), 1);
        let mut slot = match self.map(claim.id()).entry(*claim.id()) {
            Slot::Occupied(slot) => slot,
            Slot::Vacant(slot) => {
                self.recharge(0, CLAIM_COST)?;
                slot.insert(fresh());
                return Ok(ClaimOutcome::granted(1));
            }
        };
        let entry = slot.get_mut();
        let head = entry.head();
        if entry.is_expired(now) {
            self.recharge(entry.cost(), CLAIM_COST)?;
            *entry = fresh();
        } else if matches!(entry.state(), Some(State::Abandoned))
            && claim.allows_takeover()
            && head.fingerprint == *claim.fingerprint()
        {
            *entry = Entry::running(claim, head.expires_at, head.attempt.saturating_add(1));
        } else if entry.owner() != Some(claim.owner()) {
            return Ok(ClaimOutcome::Existing(entry.to_record()));
        }
        Ok(ClaimOutcome::granted(entry.head().attempt))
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
        let now = self.now();
        let Some(mut entry) = self.map(claim.id()).get_mut(claim.id()) else { return Ok(false) };
        if entry.owner() != Some(claim.owner()) {
            // A finished record drops its owner to save room, so a re-sent call is known by its bytes.
            return Ok(entry.response() == Some(response.as_bytes()));
        }
        self.recharge(CLAIM_COST, finished_cost(response.as_bytes()))?;
        let mut head = entry.head();
        let is_late = head.expires_at <= now;
        if is_late {
            head.expires_at = now + claim.grace_millis();
        }
        *entry = Entry::finished(head, response);
        drop(entry);
        // A later attempt was queued when the first was abandoned.
        if head.attempt == 1 || is_late {
            self.expiry.push(*claim.id(), head.expires_at);
        }
        Ok(true)
    }

    pub(super) fn release(&self, claim: &Claim) -> bool {
        self.remove_if(claim.id(), |entry| {
            entry.owner() == Some(claim.owner()) && entry.head().attempt == 1
        })
        .is_some()
            || self.abandon(claim)
    }

    pub(super) fn abandon(&self, claim: &Claim) -> bool {
        let Some(mut entry) = self.map(claim.id()).get_mut(claim.id()) else { return false };
        if entry.owner() != Some(claim.owner()) {
            return false;
        }
        let head = entry.head();
        *entry = Entry::Open(Box::new(Open { head, state: State::Abandoned }));
        drop(entry);
        if head.attempt == 1 || head.expires_at <= self.now() {
            self.expiry.push(*claim.id(), head.expires_at);
        }
        true
    }

    pub(super) fn lookup(&self, id: &RecordId) -> Option<Record> {
        let entry = self.map(id).get(id)?;
        (!entry.is_expired(self.now())).then(|| entry.to_record())
    }

    pub(super) fn forget(&self, id: &RecordId) -> bool {
        self.remove_if(id, |_| true).is_some_and(|entry| !entry.is_expired(self.now()))
    }

    pub(super) fn subscribe(&self, id: &RecordId) -> Option<watch::Receiver<()>> {
        self.map(id).get_mut(id)?.subscribe()
    }

    /// Frees one batch of expired records. Returns `false` if none was due.
    pub(super) fn free_batch(&self, now: u64) -> bool {
        let Some(batch) = self.expiry.pop_due(now) else { return false };
        for id in &batch {
            self.remove_if(id, |entry| entry.is_expired(now));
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

    fn map(&self, id: &RecordId) -> &Map {
        &self.maps[usize::from(id.as_bytes()[0]) % MAPS]
    }

    fn remove_if(&self, id: &RecordId, condition: impl FnOnce(&Entry) -> bool) -> Option<Entry> {
        let (_, entry) = self.map(id).remove_if(id, |_, entry| condition(entry))?;
        self.used_bytes.0.fetch_sub(entry.cost(), Relaxed);
        Some(entry)
    }

    fn recharge(&self, old_cost: usize, new_cost: usize) -> Result<(), OverBudget> {
        let recharged = |used: usize| {
            (used - old_cost).checked_add(new_cost).filter(|used| *used <= self.max_bytes)
        };
        match self.used_bytes.0.fetch_update(Relaxed, Relaxed, recharged) {
            Ok(_) => Ok(()),
            Err(_) => Err(OverBudget(self.max_bytes)),
        }
    }
}
