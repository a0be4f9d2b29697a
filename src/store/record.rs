//! What a store holds for a key, and a write of its steps.

use super::{Fingerprint, StoredResponse, StoredSteps};

/// What a store holds for one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    fingerprint: Fingerprint,
    attempt: u32,
    state: RecordState,
    steps: Option<StoredSteps>,
}

/// How far a [`Record`] has come.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RecordState {
    /// An owner holds the claim.
    Running,
    /// The lease ran out or the claim was abandoned. What the handler did is unknown.
    Lapsed,
    /// The key is used up.
    Finished(StoredResponse),
}

impl Record {
    /// A record as a store read it.
    pub fn new(fingerprint: Fingerprint, attempt: u32, state: RecordState) -> Self {
        Self { fingerprint, attempt, state, steps: None }
    }

    /// Sets [`steps`](Self::steps).
    #[must_use]
    pub fn with_steps(self, steps: Option<StoredSteps>) -> Self {
        Self { steps, ..self }
    }

    /// The steps of an unfinished record that was [looked up](super::IdempotencyStore::lookup).
    pub fn steps(&self) -> Option<&StoredSteps> {
        self.steps.as_ref()
    }

    /// The fingerprint of the request that first used the key.
    pub fn fingerprint(&self) -> &Fingerprint {
        &self.fingerprint
    }

    /// The latest attempt: 1, plus one for each takeover.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// How far the record has come.
    pub fn state(&self) -> &RecordState {
        &self.state
    }

    pub(crate) fn into_state(self) -> RecordState {
        self.state
    }
}

/// The steps that an attempt has taken so far, for [`save_steps`](super::IdempotencyStore::save_steps).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StepWrite {
    attempt: u32,
    number: u32,
    steps: StoredSteps,
}

impl StepWrite {
    /// How many writes one attempt can make. It keeps a sequence number exact in a double.
    pub(crate) const PER_ATTEMPT: u32 = 1 << 20;

    /// Write `number` of an attempt, for testing a store. Both count from 1.
    pub fn new(attempt: u32, number: u32, steps: StoredSteps) -> Self {
        Self { attempt, number, steps }
    }

    /// The label that a claim gives its new record. Any other write replaces it.
    pub(crate) fn of_label(claim: &super::Claim) -> Option<Self> {
        Some(Self::new(0, 0, claim.label()?.clone()))
    }

    pub(crate) fn with_steps(&self, steps: StoredSteps) -> Self {
        Self { steps, ..*self }
    }

    /// The attempt that writes.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// Grows with each new write to a record, also from one attempt to the next. It is between 1
    /// and 2⁵².
    pub fn sequence(&self) -> u64 {
        u64::from(self.attempt) * u64::from(Self::PER_ATTEMPT) + u64::from(self.number)
    }

    /// What takes the place of the record's steps.
    pub fn steps(&self) -> &StoredSteps {
        &self.steps
    }
}
