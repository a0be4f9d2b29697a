//! A record as one Redis string, as laid out in `docs/format.md`.
//!
//! An unfinished value holds the gap between its expiry and its lease's end, and not the times
//! themselves, so a first claim needs no script to read the server's clock.

use bytes::{Buf, Bytes};
use redis::Value;
use smallvec::SmallVec;

use crate::store::{
    Claim, ClaimOutcome, Fingerprint, Record, RecordId, RecordInfo, RecordState, StepWrite,
    StoreError, StoreErrorKind, StoredResponse, StoredSteps, listing::time,
};

const RUNNING: &[u8] = b"\x01R";
const FINISHED: &[u8] = b"\x01F";
const FINGERPRINT_AT: usize = 18;
pub(super) const HEAD_LEN: usize = 54;
pub(super) const STEPS_AT: usize = 70;

const FAR_MILLIS: u64 = 600_000;

/// Only a label or a response takes an allocation.
pub(super) type Encoded = SmallVec<[u8; 64]>;

/// A first claim's value, and how many milliseconds its key lasts.
pub(super) fn first(claim: &Claim) -> (Encoded, i64) {
    let (ttl, lease) = (claim.unfinished_millis() as i64, claim.lease_millis() as i64);
    let tail = [&(ttl - lease).to_be_bytes()[..], &numbered_label(claim)];
    (of_first_attempt(RUNNING, claim, tail), ttl.max(lease))
}

fn of_first_attempt(state: &[u8], claim: &Claim, tail: [&[u8]; 2]) -> Encoded {
    let (owner, fingerprint) = (claim.owner().as_bytes(), claim.fingerprint().as_bytes());
    let mut value = Encoded::with_capacity(HEAD_LEN + tail[0].len() + tail[1].len());
    for part in [state, owner, fingerprint, &1_u32.to_be_bytes(), tail[0], tail[1]] {
        value.extend_from_slice(part);
    }
    value
}

/// What a new record's value ends with.
pub(super) fn numbered_label(claim: &Claim) -> Vec<u8> {
    StepWrite::of_label(claim).as_ref().map(numbered_steps).unwrap_or_default()
}

/// A guess at the value of a first attempt, and the value that finishes the record.
pub(super) fn completion(claim: &Claim, response: &StoredResponse) -> (Encoded, Encoded) {
    let guess = if claim.is_tracked() {
        of_first_attempt(RUNNING, claim, [&[], &[]])
    } else if claim.ttl_millis() >= FAR_MILLIS + 2 * claim.lease_millis() {
        // A claim that was never renewed has kept no caller waiting beyond its first lease. So if the
        // record outlasts that by far, it needs no grace, and the script need not read the clock.
        first(claim).0
    } else {
        Encoded::from_slice(b"no guess")
    };
    (guess, last(claim, response))
}

/// The value of a record that its first attempt has finished.
pub(super) fn last(claim: &Claim, response: &StoredResponse) -> Encoded {
    of_first_attempt(FINISHED, claim, [response.as_bytes(), &[]])
}

/// What an unfinished value ends with after this write.
pub(super) fn numbered_steps(write: &StepWrite) -> Vec<u8> {
    [&write.sequence().to_be_bytes(), write.steps().as_bytes()].concat()
}

pub(super) fn is_finished(value: &[u8]) -> bool {
    value.starts_with(FINISHED)
}

pub(super) fn is_owned(value: &Value, claim: &Claim) -> bool {
    let Value::BulkString(value) = value else { return false };
    value.get(RUNNING.len()..FINGERPRINT_AT) == Some(claim.owner().as_bytes())
}

pub(super) fn finished(value: Vec<u8>) -> Result<Record, StoreError> {
    decode(value, |rest| RecordState::Finished(StoredResponse::from_bytes(rest)))
}

/// Reads the script's answer to a claim: an attempt, an attempt with steps, or a record.
pub(super) fn outcome(mut reply: Value) -> Result<ClaimOutcome, StoreError> {
    let (attempt, steps) = match &mut reply {
        Value::Int(attempt) => (*attempt, None),
        Value::Array(parts) => match &mut parts[..] {
            [Value::Int(attempt), Value::BulkString(steps)] => {
                (*attempt, Some(StoredSteps::from_bytes(std::mem::take(steps))))
            }
            _ => return described(reply).map(ClaimOutcome::Existing),
        },
        _ => return Err(unreadable()),
    };
    Ok(ClaimOutcome::granted_with_steps(attempt.try_into().map_err(|_| unreadable())?, steps))
}

/// Reads the script's description of a record.
pub(super) fn described(reply: Value) -> Result<Record, StoreError> {
    let Value::Array(reply) = reply else { return Err(unreadable()) };
    let Ok([Value::BulkString(state), Value::BulkString(value)]) = <[_; 2]>::try_from(reply) else {
        return Err(unreadable());
    };
    match &state[..] {
        b"finished" => finished(value),
        b"running" => unfinished(value, RecordState::Running),
        b"lapsed" => unfinished(value, RecordState::Lapsed),
        _ => Err(unreadable()),
    }
}

/// Reads a description that ends with the expiry and the lease's end, each negative if there is none.
pub(super) fn inspected(id: RecordId, reply: Value) -> Result<RecordInfo, StoreError> {
    let Value::Array(mut parts) = reply else { return Err(unreadable()) };
    let (Some(Value::Int(lease_until)), Some(Value::Int(expires_at))) = (parts.pop(), parts.pop())
    else {
        return Err(unreadable());
    };
    let info = RecordInfo::new(id, described(Value::Array(parts))?);
    Ok(info.with_times(time(expires_at), time(lease_until)))
}

fn unfinished(value: Vec<u8>, state: RecordState) -> Result<Record, StoreError> {
    let steps = value.get(STEPS_AT..).map(|steps| StoredSteps::from_bytes(steps.to_vec()));
    Ok(decode(value, |_| state)?.with_steps(steps))
}

fn decode(value: Vec<u8>, state: impl FnOnce(Bytes) -> RecordState) -> Result<Record, StoreError> {
    let (mut rest, mut head) = (Bytes::from(value), [0; FINGERPRINT_AT]);
    let mut fingerprint = [0; 32];
    let attempt = (rest.try_copy_to_slice(&mut head))
        .and_then(|()| rest.try_copy_to_slice(&mut fingerprint))
        .and_then(|()| rest.try_get_u32())
        .map_err(|_| unreadable())?;
    Ok(Record::new(Fingerprint::from_bytes(fingerprint), attempt, state(rest)))
}

pub(super) fn unreadable() -> StoreError {
    StoreError::new(StoreErrorKind::Unreadable, "the value in Redis is not a record")
}
