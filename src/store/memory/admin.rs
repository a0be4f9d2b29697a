//! What an operator asks of the table.

use super::{
    entry::{Entry, Head},
    table::{OverBudget, Table},
};
use crate::store::{Change, Claim, Page, RecordId, RecordInfo, Resolution};

impl Table {
    pub(super) fn inspect(&self, id: &RecordId) -> Option<RecordInfo> {
        self.info(id, &*self.map(id).get(id)?)
    }

    fn info(&self, id: &RecordId, entry: &Entry) -> Option<RecordInfo> {
        let expires_at = self.system_time(entry.head().expires_at);
        let info = || RecordInfo::new(*id, entry.to_record().with_steps(entry.steps()));
        (!entry.is_expired(self.now())).then(|| info().with_times(expires_at, None))
    }

    /// Goes from map to map, and through each in the order of ids.
    pub(super) fn unfinished(&self, after: Option<RecordId>, limit: usize) -> Page {
        let place = |id: &RecordId| (Self::map_index(id), *id.as_bytes());
        let after = after.as_ref().map(place);
        let (mut records, mut scanned) = (Vec::new(), 0);
        for map in self.maps().iter().skip(after.map_or(0, |(index, _)| index)) {
            let entries = map.iter().map(|entry| (place(entry.key()), entry.response().is_none()));
            let mut entries: Vec<_> = entries.filter(|(place, _)| Some(*place) > after).collect();
            entries.sort_unstable();
            for (index, &((_, id), is_unfinished)) in entries.iter().enumerate() {
                let id = RecordId::from_bytes(id);
                scanned += 1;
                if is_unfinished && let Some(entry) = map.get(&id) {
                    records.extend(self.info(&id, &entry).filter(|_| entry.response().is_none()));
                }
                // A map is copied whole, so a page ends inside one only if it is full.
                let is_long = scanned >= Page::SCAN && index + 1 == entries.len();
                if is_long || records.len() >= limit.max(1) {
                    return Page::new(records, scanned as u64, Some(id.to_string()));
                }
            }
        }
        Page::new(records, scanned as u64, None)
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
