//! What a shared store keeps, leases included, on tokio's clock.

use std::{
    collections::HashMap,
    time::{Duration, SystemTime},
};

use tokio::time::Instant;

use crate::store::{
    Change, Claim, ClaimOutcome, Fingerprint, Owner, Page, Record, RecordId, RecordInfo,
    RecordState, Resolution, StepWrite, StoredResponse, StoredSteps,
};

/// Each write returns whether it applied.
#[derive(Default)]
pub(super) struct Records {
    entries: HashMap<RecordId, Entry>,
    epoch: Epoch,
}

/// One moment on tokio's clock, and on the system's.
struct Epoch(Instant, SystemTime);

impl Default for Epoch {
    fn default() -> Self {
        Self(Instant::now(), SystemTime::now())
    }
}

struct Entry {
    fingerprint: Fingerprint,
    attempt: u32,
    /// With the end of its lease.
    owner: Option<(Owner, Instant)>,
    expires_at: Instant,
    steps: Option<StepWrite>,
    response: Option<StoredResponse>,
}

impl Entry {
    fn is_running(&self) -> bool {
        self.response.is_none() && self.owner.is_some_and(|(_, until)| Instant::now() < until)
    }

    fn is_live(&self) -> bool {
        self.is_running() || Instant::now() < self.expires_at
    }

    fn is_owned_by(&self, claim: &Claim) -> bool {
        self.owner.is_some_and(|(owner, _)| owner == *claim.owner())
    }

    fn lease_to(&mut self, claim: &Claim) {
        self.owner = Some((*claim.owner(), Instant::now() + claim.lease()));
    }

    fn keep_for(&mut self, duration: Duration) {
        self.expires_at = self.expires_at.max(Instant::now() + duration);
    }

    fn steps(&self) -> Option<StoredSteps> {
        self.steps.as_ref().map(|write| write.steps().clone())
    }

    fn to_record(&self) -> Record {
        let unfinished = if self.is_running() { RecordState::Running } else { RecordState::Lapsed };
        let state = self.response.clone().map_or(unfinished, RecordState::Finished);
        Record::new(self.fingerprint, self.attempt, state)
    }
}

impl Records {
    fn live(&mut self, id: &RecordId) -> Option<&mut Entry> {
        self.entries.get_mut(id).filter(|entry| entry.is_live())
    }

    /// The unfinished record that `claim` owns.
    fn held(&mut self, claim: &Claim) -> Option<&mut Entry> {
        self.live(claim.id()).filter(|entry| entry.is_owned_by(claim) && entry.response.is_none())
    }

    pub(super) fn is_held(&mut self, claim: &Claim) -> bool {
        self.held(claim).is_some()
    }

    pub(super) fn are_finished(&self) -> bool {
        !self.entries.is_empty() && self.entries.values().all(|entry| entry.response.is_some())
    }

    /// The record stays its owner's until someone takes it over, as in a shared store.
    pub(super) fn end_lease(&mut self, owner: &Owner) {
        let leases = self.entries.values_mut().filter_map(|entry| entry.owner.as_mut());
        leases.filter(|(of, _)| of == owner).for_each(|(_, until)| *until = self.epoch.0);
    }

    pub(super) fn claim(&mut self, claim: &Claim) -> ClaimOutcome {
        let Some(entry) = self.live(claim.id()) else {
            let mut entry = Entry {
                fingerprint: *claim.fingerprint(),
                attempt: 1,
                owner: None,
                expires_at: Instant::now() + claim.unfinished_ttl(),
                steps: StepWrite::of_label(claim),
                response: None,
            };
            entry.lease_to(claim);
            self.entries.insert(*claim.id(), entry);
            return ClaimOutcome::granted(1);
        };
        let may_take_over = !entry.is_running()
            && claim.allows_takeover()
            && entry.fingerprint == *claim.fingerprint();
        if entry.response.is_some() || !(entry.is_owned_by(claim) || may_take_over) {
            return ClaimOutcome::Existing(entry.to_record());
        }
        entry.attempt += u32::from(!entry.is_owned_by(claim));
        entry.lease_to(claim);
        entry.keep_for(claim.tracked_for().unwrap_or_default());
        ClaimOutcome::granted_with_steps(entry.attempt, entry.steps())
    }

    pub(super) fn renew(&mut self, claim: &Claim) -> bool {
        self.held(claim).map(|entry| entry.lease_to(claim)).is_some()
    }

    pub(super) fn complete(&mut self, claim: &Claim, response: &StoredResponse) -> bool {
        let Some(entry) = self.held(claim) else {
            return self.live(claim.id()).is_some_and(|finished| finished.is_owned_by(claim));
        };
        (entry.response, entry.steps) = (Some(response.clone()), None);
        match claim.tracked_for() {
            Some(_) => entry.expires_at = Instant::now() + claim.ttl(),
            None => entry.keep_for(claim.grace()),
        }
        true
    }

    pub(super) fn release(&mut self, claim: &Claim) -> bool {
        let Some(entry) = self.held(claim) else { return false };
        entry.owner = None;
        if entry.attempt == 1 {
            self.entries.remove(claim.id());
        }
        true
    }

    pub(super) fn abandon(&mut self, claim: &Claim) -> bool {
        let Some(entry) = self.held(claim) else { return false };
        entry.owner = None;
        entry.keep_for(claim.tracked_for().unwrap_or(claim.grace()));
        true
    }

    pub(super) fn save_steps(&mut self, claim: &Claim, write: &StepWrite) -> bool {
        let entry = self.held(claim).filter(|entry| entry.attempt == write.attempt());
        let Some(entry) = entry else { return false };
        if entry.steps.as_ref().is_none_or(|stored| stored.sequence() < write.sequence()) {
            entry.steps = Some(write.clone());
            entry.keep_for(claim.unfinished_ttl());
        }
        true
    }

    pub(super) fn lookup(&mut self, id: &RecordId) -> Option<Record> {
        self.live(id).map(|entry| entry.to_record().with_steps(entry.steps()))
    }

    pub(super) fn inspect(&mut self, id: &RecordId) -> Option<RecordInfo> {
        let (info, entry) = (RecordInfo::new(*id, self.lookup(id)?), self.entries.get(id)?);
        let time = |instant: Instant| self.epoch.1.checked_add(instant - self.epoch.0);
        let lease = entry.owner.filter(|_| entry.response.is_none());
        Some(info.with_times(time(entry.expires_at), lease.and_then(|(_, until)| time(until))))
    }

    /// There is only one page.
    pub(super) fn unfinished(&mut self) -> Page {
        let unfinished = self.entries.iter().filter(|(_, entry)| entry.response.is_none());
        let ids: Vec<_> = unfinished.map(|(id, _)| *id).collect();
        Page::new(
            ids.iter().filter_map(|id| self.inspect(id)).collect(),
            self.entries.len() as u64,
            None,
        )
    }

    pub(super) fn resume(&mut self, claim: &Claim, seen: &RecordInfo) -> bool {
        let is_as_seen = self.inspect(claim.id()).is_some_and(|now| now.is_still(seen));
        if let Some(entry) =
            self.live(claim.id()).filter(|entry| is_as_seen && entry.response.is_none())
        {
            entry.attempt += 1;
            entry.lease_to(claim);
            entry.keep_for(claim.unfinished_ttl());
        }
        self.renew(claim)
    }

    pub(super) fn resolve(&mut self, resolution: &Resolution) -> bool {
        let id = resolution.seen().id();
        let fits = self.inspect(id).is_some_and(|now| now.is_still(resolution.seen()));
        let Some(entry) = self.entries.get_mut(id).filter(|_| fits) else { return false };
        entry.owner = None;
        if resolution.is_ttl_exact() {
            entry.expires_at = Instant::now();
        }
        entry.keep_for(resolution.ttl());
        match resolution.change() {
            Change::Finish(response) => {
                (entry.response, entry.steps) = (Some(response.clone()), None)
            }
            Change::Steps(steps) => {
                entry.steps = entry.steps.take().map(|write| write.with_steps(steps.clone()));
            }
            Change::Forget => _ = self.entries.remove(id),
        }
        true
    }

    pub(super) fn forget(&mut self, id: &RecordId) -> bool {
        self.entries.remove(id).is_some_and(|entry| entry.is_live())
    }

    /// Takes every unfinished record from its owner, and counts those that had one.
    pub(super) fn lapse(&mut self) -> usize {
        let unfinished =
            self.entries.values_mut().filter(|entry| entry.is_live() && entry.response.is_none());
        unfinished.filter_map(|entry| entry.owner.take()).count()
    }
}
