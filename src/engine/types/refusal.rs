//! Why a request does not run, or a step has no value. `profile` puts these in words.

use std::time::Duration;

use crate::store::{StoreError, StoreErrorKind};

pub(crate) enum Refusal {
    Mismatch {
        is_other_endpoint: bool,
        /// An attempt has lapsed, and no later one has finished.
        has_lapsed: bool,
    },
    InFlight,
    OutcomeUnknown,
    /// The store failed a call of this request.
    Store(StoreError),
    /// The store is in trouble, and this request did not ask it: the gate said no, or a duplicate asked.
    NotAsked(StoreErrorKind),
    /// The grant came after the lease had ended, so another attempt may have run meanwhile.
    LapsedBeforeStart,
    /// The record has lapsed, but it may be an earlier claim of ours whose release is pending.
    BeingReleased,
    Draining,
    TooMuchDetached,
    StoreOverloaded,
    /// The workspace is past its share, and may have room after this long.
    WorkspaceFull(Duration),
    /// The record to resume is not lapsed as it was seen.
    Changed,
    CannotResume(StoreError),
}

/// Why a step has no value, other than its own error.
#[derive(Clone, Debug)]
pub(crate) enum StepRefusal {
    /// The run is unprotected, or has ended.
    NoClaim,
    ClaimLost,
    Unsupported(String),
    /// The store did not take the write, or cannot say whether it has.
    Unsaved,
    Unknown,
    ValueNotKept,
    InputTooLarge,
    Misuse(Misuse),
}

/// The code does not fit the rules, or the stored steps.
#[derive(Clone, Debug)]
pub(crate) enum Misuse {
    BadName,
    TooMany,
    Overlaps(String),
    AfterFailureOf(String),
    AfterCommit,
    Repeated,
    InPlaceOf(String),
    Undecodable(String),
    NotUnknown,
    InputNotFirst,
    InputNotJson,
}

impl StepRefusal {
    pub(crate) fn unsupported(error: StoreError) -> Self {
        Self::Unsupported(error.to_string())
    }
}
