use std::time::Duration;

use super::{
    Fingerprint, Record, RecordId, RecordState, StoredResponse, StoredSteps, claim::millis,
};

/// An operator's write to a lapsed record, for [`resolve`](super::IdempotencyStore::resolve).
#[derive(Clone, Debug)]
pub struct Resolution {
    id: RecordId,
    seen: Record,
    ttl_millis: u64,
    change: Change,
}

/// What a [`Resolution`] does to its record.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Change {
    /// Finishes it with this response.
    Finish(StoredResponse),
    /// Puts these in place of its steps, and leaves it lapsed. Their sequence number stays.
    Steps(StoredSteps),
    /// Removes it.
    Forget,
}

impl Resolution {
    pub(crate) fn new(id: RecordId, seen: Record, ttl: Duration, change: Change) -> Self {
        Self { id, seen, ttl_millis: millis(ttl), change }
    }

    /// The record to change.
    pub fn id(&self) -> &RecordId {
        &self.id
    }

    /// The fingerprint that the record must still have.
    pub fn fingerprint(&self) -> &Fingerprint {
        self.seen.fingerprint()
    }

    /// The attempt that the record must still be at.
    pub fn attempt(&self) -> u32 {
        self.seen.attempt()
    }

    /// The steps that the record must still have. A paused owner may have written others since.
    pub fn steps(&self) -> Option<&StoredSteps> {
        self.seen.steps()
    }

    /// How long from now the record is kept at least, in the range of [`Claim::ttl`](super::Claim::ttl).
    pub fn ttl(&self) -> Duration {
        Duration::from_millis(self.ttl_millis)
    }

    /// What to do to the record.
    pub fn change(&self) -> &Change {
        &self.change
    }

    pub(crate) fn ttl_millis(&self) -> u64 {
        self.ttl_millis
    }

    /// Whether it applies to a record that was read with its steps.
    pub(crate) fn fits(&self, record: &Record) -> bool {
        *record.state() == RecordState::Lapsed && *record == self.seen
    }

    /// The record as it is afterwards.
    pub(crate) fn result(&self) -> Option<Record> {
        let record = |state| Record::new(*self.fingerprint(), self.attempt(), state);
        match &self.change {
            Change::Finish(response) => Some(record(RecordState::Finished(response.clone()))),
            Change::Steps(steps) => {
                Some(record(RecordState::Lapsed).with_steps(Some(steps.clone())))
            }
            Change::Forget => None,
        }
    }

    /// Empty if there are none, which stored steps never are.
    #[cfg(any(feature = "postgres-core", feature = "redis-core", feature = "sqlite"))]
    pub(crate) fn steps_bytes(&self) -> &[u8] {
        self.steps().map_or(&[], StoredSteps::as_bytes)
    }
}

#[cfg(any(feature = "postgres-core", feature = "redis-core", feature = "sqlite"))]
impl Change {
    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            Self::Finish(response) => response.as_bytes(),
            Self::Steps(steps) => steps.as_bytes(),
            Self::Forget => &[],
        }
    }
}
