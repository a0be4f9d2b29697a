//! Tracking and resuming on the shared stores.

mod lives;
mod postgres_index;
mod samples;
mod schemas;
mod transactions;

use std::time::{Duration, SystemTime};

use axum::extract::Request;
use tower_idempotency::{
    Attempt,
    store::{Claim, RecordInfo, StoredSteps},
};

use crate::support::{DAY, MONTH};

/// The label of `formats/`: acme's key `k` for `POST /`, kept for 30 days and then for one.
const LABEL: &[u8] = b"\x01\x04\x04acme\x01k\x06POST /\
    \0\0\x01\x8b\xcf\xe5\x68\0\0\0\0\0\x9a\x7e\xc8\0\0\0\0\0\x05\x26\x5c\0";

pub(crate) fn tracked(claim: Claim) -> Claim {
    claim.with_tracking(MONTH, Some(StoredSteps::from_bytes(LABEL)))
}

fn attempt(request: &Request) -> Attempt {
    request.extensions().get::<Attempt>().unwrap().clone()
}

#[track_caller]
pub(crate) fn assert_expires_in(seen: &RecordInfo, wait: Duration) {
    let left = seen.expires_at().unwrap().duration_since(SystemTime::now()).unwrap();
    assert!(left.abs_diff(wait) < DAY / 24, "{left:?} is not about {wait:?}");
}
