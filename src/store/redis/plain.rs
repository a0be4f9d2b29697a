//! Finishes a record with one `SET … IFEQ`, on a server that has it, in place of the script.
//!
//! That needs the record's exact value, which is known from a first claim until its next write.
//!
//! The command must not say `KEEPTTL`. It would then reach replicas with its `IFEQ`, and an older
//! replica drops that write and still acknowledges it. With `PX` they get a plain `SET`. So the time
//! that is left is counted here, from the claim's reply. That errs only towards keeping the record
//! longer, by the time that the two calls were under way.

use std::{collections::HashMap, sync::Mutex, time::Instant};

use super::{call::Action, node::LARGE_BYTES};
use crate::{
    lock::lock,
    store::{Claim, Owner, RecordId},
};

/// Bounds what claims that never end leave here. One that is forgotten ends through the script.
const MAX_CLAIMS: usize = 16_384;

/// The claims whose records are still as they made them.
#[derive(Default)]
pub(super) struct PlainClaims(Mutex<HashMap<RecordId, Made, foldhash::fast::RandomState>>);

struct Made {
    at: Instant,
    owner: Owner,
    terms: (u64, u64),
}

fn terms(claim: &Claim) -> (u64, u64) {
    (claim.unfinished_millis(), claim.lease_millis())
}

impl PlainClaims {
    pub(super) fn note(&self, claim: &Claim) {
        let made = Made { at: Instant::now(), owner: *claim.owner(), terms: terms(claim) };
        let mut claims = lock(&self.0);
        if claims.len() >= MAX_CLAIMS {
            claims.clear();
        }
        claims.insert(*claim.id(), made);
    }

    /// Takes note of a call that is about to be sent, and returns a cheaper one if there is one. A
    /// completion gets it only once, so one that is sent again goes to the script.
    pub(super) fn shorten<'a>(&self, action: Action<'a>) -> Option<Action<'a>> {
        // A duplicate leaves a running record as it is.
        if action.is_read() || matches!(action, Action::Create(_) | Action::Contest { .. }) {
            return None;
        }
        let made = lock(&self.0).remove(action.id())?;
        let Action::Complete(claim, response) = action else { return None };
        let millis = if claim.is_tracked() {
            claim.finished_millis()
        } else {
            claim.ttl_millis().saturating_sub(made.at.elapsed().as_millis() as u64)
        };
        let is_plain = (made.owner, made.terms) == (*claim.owner(), terms(claim))
            && millis >= claim.finished_millis()
            && action.bytes() <= LARGE_BYTES;
        is_plain.then_some(Action::Swap { claim, response, millis })
    }
}
