use bytes::Bytes;
use tokio::sync::watch;

use super::expiry::Place;
use crate::store::{
    Claim, Fingerprint, Owner, Record, RecordState, StepWrite, StoredResponse, StoredSteps,
};

/// A response up to this size is copied out on replay. A larger one is shared, so that many
/// replays at once do not multiply it.
const PACK_UP_TO: usize = StoredResponse::SMALL;

/// What a record costs beyond its own buffer: its share of a map that is at least 7/16 full, and
/// its place in the expiry queue.
const INDEX_COST: usize = 112;

/// A claim sets this much aside, so that an ordinary response fits however full the store gets.
const RESERVED_FOR_RESPONSE: usize = 1024;

const HEAD_LEN: usize = 44;

const CLAIM_COST: usize = INDEX_COST + HEAD_LEN + RESERVED_FOR_RESPONSE;

/// One map value. It is two words wide, because the map pays for empty slots too.
pub(super) enum Entry {
    /// A finished record: the head, then the response.
    Packed(Box<[u8]>),
    Open(Box<Open>),
}

pub(super) struct Open {
    pub(super) head: Head,
    pub(super) state: State,
    /// The latest write of steps, while the record is unfinished.
    pub(super) steps: Option<StepWrite>,
}

pub(super) enum State {
    /// Dropping `waiters` wakes them.
    Running {
        owner: Owner,
        waiters: Option<watch::Sender<()>>,
    },
    Abandoned {
        _expiry: Place,
    },
    Finished(StoredResponse),
}

#[derive(Clone, Copy)]
pub(super) struct Head {
    pub(super) fingerprint: Fingerprint,
    /// Milliseconds since the store was made.
    pub(super) expires_at: u64,
    pub(super) attempt: u32,
}

impl Entry {
    pub(super) fn running(
        claim: &Claim,
        expires_at: u64,
        attempt: u32,
        steps: Option<StepWrite>,
    ) -> Self {
        Self::Open(Box::new(Open {
            head: Head { fingerprint: *claim.fingerprint(), expires_at, attempt },
            state: State::Running { owner: *claim.owner(), waiters: None },
            steps,
        }))
    }

    /// Starts the next attempt, and keeps the record until `keep_until` at least.
    pub(super) fn take_over(&mut self, claim: &Claim, keep_until: u64) {
        let Head { expires_at, attempt, .. } = self.head();
        let steps = self.step_write().cloned();
        *self = Self::running(claim, expires_at.max(keep_until), attempt.saturating_add(1), steps);
    }

    pub(super) fn finished(head: Head, response: &StoredResponse) -> Self {
        let bytes = response.as_bytes();
        if bytes.len() > PACK_UP_TO {
            return Self::Open(Box::new(Open {
                head,
                state: State::Finished(response.clone()),
                steps: None,
            }));
        }
        let mut packed = Vec::with_capacity(HEAD_LEN + bytes.len());
        packed.extend_from_slice(head.fingerprint.as_bytes());
        packed.extend_from_slice(&head.expires_at.to_ne_bytes());
        packed.extend_from_slice(&head.attempt.to_ne_bytes());
        packed.extend_from_slice(bytes);
        Self::Packed(packed.into())
    }

    pub(super) fn head(&self) -> Head {
        fn array<const N: usize>(bytes: &[u8]) -> [u8; N] {
            let mut array = [0; N];
            array.copy_from_slice(&bytes[..N]);
            array
        }
        match self {
            Self::Open(open) => open.head,
            Self::Packed(packed) => Head {
                fingerprint: Fingerprint::from_bytes(array(packed)),
                expires_at: u64::from_ne_bytes(array(&packed[32..])),
                attempt: u32::from_ne_bytes(array(&packed[40..])),
            },
        }
    }

    pub(super) fn state(&self) -> Option<&State> {
        match self {
            Self::Open(open) => Some(&open.state),
            Self::Packed(_) => None,
        }
    }

    pub(super) fn step_write(&self) -> Option<&StepWrite> {
        match self {
            Self::Open(open) => open.steps.as_ref(),
            Self::Packed(_) => None,
        }
    }

    pub(super) fn steps(&self) -> Option<StoredSteps> {
        self.step_write().map(|write| write.steps().clone())
    }

    /// The owner of a running record.
    pub(super) fn owner(&self) -> Option<&Owner> {
        match self.state()? {
            State::Running { owner, .. } => Some(owner),
            State::Abandoned { .. } | State::Finished(_) => None,
        }
    }

    pub(super) fn response(&self) -> Option<&[u8]> {
        match self {
            Self::Packed(packed) => Some(&packed[HEAD_LEN..]),
            Self::Open(open) => match &open.state {
                State::Finished(response) => Some(response.as_bytes()),
                State::Running { .. } | State::Abandoned { .. } => None,
            },
        }
    }

    pub(super) fn is_expired(&self, now: u64) -> bool {
        self.head().expires_at <= now && self.owner().is_none()
    }

    /// Resolves when a running record stops running.
    pub(super) fn subscribe(&mut self) -> Option<watch::Receiver<()>> {
        let Self::Open(open) = self else { return None };
        let State::Running { waiters, .. } = &mut open.state else { return None };
        Some(waiters.get_or_insert_default().subscribe())
    }

    pub(super) fn cost(&self) -> usize {
        self.response().map_or_else(|| unfinished_cost(self.step_write()), finished_cost)
    }

    pub(super) fn to_record(&self) -> Record {
        let state = match self {
            Self::Packed(packed) => RecordState::Finished(StoredResponse::from_bytes(
                Bytes::copy_from_slice(&packed[HEAD_LEN..]),
            )),
            Self::Open(open) => match &open.state {
                State::Running { .. } => RecordState::Running,
                State::Abandoned { .. } => RecordState::Lapsed,
                State::Finished(response) => RecordState::Finished(response.clone()),
            },
        };
        let head = self.head();
        Record::new(head.fingerprint, head.attempt, state)
    }
}

/// A few small steps fit in what a claim has set aside. A buffer may be twice its contents.
pub(super) fn unfinished_cost(steps: Option<&StepWrite>) -> usize {
    let len = steps.map_or(0, |write| 2 * write.steps().as_bytes().len());
    CLAIM_COST + len.saturating_sub(RESERVED_FOR_RESPONSE / 2)
}

pub(super) fn finished_cost(response: &[u8]) -> usize {
    // A shared response keeps its box, its reference count and the encoder's spare capacity.
    let unpacked = if response.len() > PACK_UP_TO { 384 } else { 0 };
    INDEX_COST + HEAD_LEN + unpacked + response.len()
}
