//! What an operator asks of the table.

use super::{
    entry::{Entry, Head},
    table::{OverBudget, Table},
};
use crate::store::{Change, Claim, RecordId, RecordInfo, Resolution};

impl Table {
    pub(super) fn inspect(&self, id: &RecordId) -> Option<RecordInfo> {
        self.info(id, &*self.map(id).get(id)?)
    }

    pub(super) fn info(&self, id: &RecordId, entry: &Entry) -> Option<RecordInfo> {
        let expires_at = self.system_time(entry.head().expires_at);
        let info = || RecordInfo::new(*id, entry.to_record().with_steps(entry.steps()));
        (!entry.is_expired(self.now())).then(|| info().with_times(expires_at, None))
    }

    pub(super) fn resume(&self, claim: &Claim, seen: &RecordInfo) -> bool {
        let Some(mut entry) = self.map(claim.id()).get_mut(claim.id()) else { return false };
        if entry.response().is_none()
            && self.info(claim.id(), &entry).is_some_and(|it| it.is_still(seen))
        {
            entry.take_over(claim, self.now() + claim.unfinished_millis());
        }
        entry.owner() == Some(claim.owner())
    }

    pub(super) fn resolve(&self, resolution: &Resolution) -> Result<bool, OverBudget> {
        let id = resolution.seen().id();
        self.making_room(|now| {
            let fits = |entry: &Entry| {
                self.info(id, entry).is_some_and(|it| it.is_still(resolution.seen()))
            };
            let Some(mut entry) = self.map(id).get_mut(id).filter(|entry| fits(entry)) else {
                return Ok(false);
            };
            let earlier = if resolution.is_ttl_exact() { 0 } else { entry.head().expires_at };
            let expires_at = earlier.max(now + resolution.ttl_millis());
            let head = Head { expires_at, ..entry.head() };
            let resolved = match resolution.change() {
                Change::Finish(response) => Entry::finished(head, response),
                Change::Steps(steps) => {
                    let steps = entry.step_write().map(|write| write.with_steps(steps.clone()));
                    self.lapsed(id, head, steps)
                }
                Change::Forget => {
                    drop(entry);
                    return Ok(self.remove_if(id, fits).is_some());
                }
            };
            self.change_cost(entry.cost(), resolved.cost())?;
            if resolved.response().is_some() {
                self.queue_expiry(id, expires_at);
            }
            *entry = resolved;
            Ok(true)
        })
    }
}
