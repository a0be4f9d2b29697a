//! A store of your own, on the public API alone, that passes the whole conformance suite:
//!
//! ```sh
//! cargo test --example store --features testing
//! ```
//!
//! Every call is one `change` of one row. For a real database, make that a transaction or a
//! compare-and-swap, and take the time from the database's clock.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
    time::{Duration, SystemTime},
};

use tower_idempotency::{
    IdempotencyStore, Runner,
    store::{
        Change, Claim, ClaimOutcome, Fingerprint, Owner, Page, Receipt, Record, RecordId,
        RecordInfo, RecordState, Resolution, StepWrite, StoreError, StoreErrorKind, StoredResponse,
        StoredSteps,
    },
};

#[derive(Default)]
struct MapStore(Mutex<HashMap<RecordId, Row>>);

struct Row {
    fingerprint: Fingerprint,
    attempt: u32,
    /// With the end of its lease.
    owner: Option<(Owner, SystemTime)>,
    expires_at: SystemTime,
    steps: Option<StoredSteps>,
    sequence: u64,
    response: Option<StoredResponse>,
}

impl Row {
    fn state(&self) -> RecordState {
        match (&self.response, self.owner) {
            (Some(response), _) => RecordState::Finished(response.clone()),
            (None, Some((_, until))) if until > SystemTime::now() => RecordState::Running,
            (None, _) => RecordState::Lapsed,
        }
    }

    fn info(&self, id: &RecordId) -> RecordInfo {
        let record = Record::new(self.fingerprint, self.attempt, self.state());
        let lease = self.owner.filter(|_| self.response.is_none());
        RecordInfo::new(*id, record.with_steps(self.steps.clone()))
            .with_times(Some(self.expires_at), lease.map(|(_, until)| until))
    }

    fn is_owned_by(&self, claim: &Claim) -> bool {
        self.owner.is_some_and(|(owner, _)| owner == *claim.owner())
    }

    fn is_held_by(&self, claim: &Claim) -> bool {
        self.is_owned_by(claim) && self.response.is_none()
    }

    fn lease_to(&mut self, claim: &Claim) {
        self.owner = Some((*claim.owner(), SystemTime::now() + claim.lease()));
    }

    fn keep_for(&mut self, duration: Duration) {
        self.expires_at = self.expires_at.max(SystemTime::now() + duration);
    }

    fn finish(&mut self, response: &StoredResponse) {
        (self.response, self.steps) = (Some(response.clone()), None);
    }
}

impl MapStore {
    /// Reads and writes one row atomically. One that has expired is absent, unless it is running.
    fn change<T>(&self, id: &RecordId, change: impl FnOnce(&mut Option<Row>) -> T) -> T {
        let mut rows = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_live =
            |row: &Row| row.expires_at > SystemTime::now() || row.state() == RecordState::Running;
        let mut row = rows.remove(id).filter(is_live);
        let answer = change(&mut row);
        rows.extend(row.map(|row| (*id, row)));
        answer
    }

    /// A write that applies only to the unfinished row that `claim` owns.
    fn write(&self, claim: &Claim, write: impl FnOnce(&mut Row)) -> Result<Receipt, StoreError> {
        let held =
            |row: &mut Option<Row>| row.as_mut().filter(|row| row.is_held_by(claim)).map(write);
        Ok(Receipt::new(self.change(claim.id(), held).is_some()))
    }
}

impl IdempotencyStore for MapStore {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        Ok(self.change(claim.id(), |row| {
            let row = row.get_or_insert_with(|| Row {
                fingerprint: *claim.fingerprint(),
                attempt: 1,
                owner: Some((*claim.owner(), SystemTime::now())),
                expires_at: SystemTime::now() + claim.unfinished_ttl(),
                steps: claim.label().cloned(),
                sequence: 0,
                response: None,
            });
            if !row.is_held_by(claim) {
                let is_retry = claim.allows_takeover() && row.fingerprint == *claim.fingerprint();
                if !is_retry || row.state() != RecordState::Lapsed {
                    return ClaimOutcome::Existing(Record::new(
                        row.fingerprint,
                        row.attempt,
                        row.state(),
                    ));
                }
                row.attempt += 1;
                row.keep_for(claim.tracked_for().unwrap_or_default());
            }
            row.lease_to(claim);
            ClaimOutcome::granted_with_steps(row.attempt, row.steps.clone())
        }))
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.write(claim, |row| row.lease_to(claim))
    }

    async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        Ok(Receipt::new(self.change(claim.id(), |row| {
            let Some(row) = row.as_mut().filter(|row| row.is_owned_by(claim)) else { return false };
            if row.response.is_none() {
                row.finish(response);
                match claim.tracked_for() {
                    Some(_) => row.expires_at = SystemTime::now() + claim.ttl(),
                    None => row.keep_for(claim.grace()),
                }
            }
            true
        })))
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        let is_first = |row: &mut Row| row.is_held_by(claim) && row.attempt == 1;
        match self.change(claim.id(), |row| row.take_if(is_first)) {
            Some(_) => Ok(Receipt::new(true)),
            None => self.write(claim, |row| row.owner = None),
        }
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.write(claim, |row| {
            row.owner = None;
            row.keep_for(claim.tracked_for().unwrap_or(claim.grace()));
        })
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        Ok(self.inspect(id).await?.map(|info| info.record().clone()))
    }

    async fn forget(&self, id: &RecordId) -> Result<bool, StoreError> {
        Ok(self.change(id, Option::take).is_some())
    }

    // The rest is optional: steps, an operator's calls, resuming and tracking.

    fn check_steps(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn save_steps(&self, claim: &Claim, write: &StepWrite) -> Result<Receipt, StoreError> {
        Ok(Receipt::new(self.change(claim.id(), |row| {
            let is_writer =
                |row: &&mut Row| row.is_held_by(claim) && row.attempt == write.attempt();
            let Some(row) = row.as_mut().filter(is_writer) else { return false };
            if row.sequence < write.sequence() {
                (row.steps, row.sequence) = (Some(write.steps().clone()), write.sequence());
                row.keep_for(claim.unfinished_ttl());
            }
            true
        })))
    }

    async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>, StoreError> {
        Ok(self.change(id, |row| row.as_ref().map(|row| row.info(id))))
    }

    /// One page holds all. A real store reads about `limit` rows, and gives a cursor for the rest.
    async fn unfinished(&self, _cursor: Option<&str>, _limit: usize) -> Result<Page, StoreError> {
        let ids: Vec<_> =
            self.0.lock().unwrap_or_else(PoisonError::into_inner).keys().copied().collect();
        let read = |id| {
            self.change(id, |row| Some(row.as_ref().filter(|row| row.response.is_none())?.info(id)))
        };
        Ok(Page::new(ids.iter().filter_map(read).collect(), ids.len() as u64, None))
    }

    async fn resolve(&self, resolution: &Resolution) -> Result<Receipt, StoreError> {
        let seen = resolution.seen();
        self.change(seen.id(), |slot| {
            let Some(row) = slot.as_mut().filter(|row| row.info(seen.id()).is_still(seen)) else {
                return Ok(Receipt::new(false));
            };
            match resolution.change() {
                Change::Finish(response) => row.finish(response),
                Change::Steps(steps) => row.steps = Some(steps.clone()),
                Change::Forget => return Ok(Receipt::new(slot.take().is_some())),
                _ => {
                    return Err(StoreError::new(
                        StoreErrorKind::Misconfigured,
                        "an unknown change",
                    ));
                }
            }
            row.owner = None;
            match resolution.is_ttl_exact() {
                true => row.expires_at = SystemTime::now() + resolution.ttl(),
                false => row.keep_for(resolution.ttl()),
            }
            Ok(Receipt::new(true))
        })
    }

    async fn resume(&self, claim: &Claim, seen: &RecordInfo) -> Result<Receipt, StoreError> {
        self.change(claim.id(), |row| {
            let is_as_seen =
                |row: &&mut Row| row.response.is_none() && row.info(seen.id()).is_still(seen);
            if let Some(row) = row.as_mut().filter(is_as_seen) {
                row.attempt += 1;
                row.lease_to(claim);
                row.keep_for(claim.unfinished_ttl());
            }
        });
        self.renew(claim).await
    }

    fn check_tracking(&self) -> Result<(), StoreError> {
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let runner = Runner::new(MapStore::default());
    for delivery in 1..=2 {
        let job = async move |_| std::io::Result::Ok(format!("the result of delivery {delivery}"));
        println!("delivery {delivery} gets {}", runner.run("jobs", "job-1", "", job).await?);
    }
    Ok(())
}

#[cfg(test)]
mod conformance {
    tower_idempotency::store_conformance_tests!(super::MapStore::default(), with grace, steps, admin, resume, tracking);
}
