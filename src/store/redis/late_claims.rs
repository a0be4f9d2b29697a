//! Frees a key again if a claim reaches the server after its own release.
//!
//! A claim that got no answer may still be on its way, on a connection that the store has given up. If
//! it lands after the release, it makes a record that nobody works on. The server cannot tell it from a
//! new claim, since a release leaves nothing behind. So the store remembers which claims went
//! unanswered, and repeats their releases for a while. A release checks the owner, and harms no other claim.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    task::AbortHandle,
    time::{Instant, sleep},
};

use super::{call::Action, deliver::deliver, topology::Topology};
use crate::{
    lock::lock,
    store::{Claim, Owner, RecordId},
};

/// About as long as TCP goes on sending the data of a closed socket.
const LONGEST_DELAY: Duration = Duration::from_secs(120);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// Bounds the memory and the extra calls that an outage causes.
const MAX_CLAIMS: usize = 4096;

type Key = (RecordId, Owner);

#[derive(Default)]
pub(super) struct LateClaims(Mutex<Unanswered>);

#[derive(Default)]
struct Unanswered {
    /// Each with the task that repeats its release, once it has been released.
    claims: HashMap<Key, Option<AbortHandle>, foldhash::fast::RandomState>,
    oldest_first: VecDeque<(Instant, Key)>,
}

/// One copy of a claim on its way. It counts as unanswered if this is dropped, as in a timeout.
pub(super) struct Sent<'a>(Option<(&'a LateClaims, &'a Claim)>);

fn key(claim: &Claim) -> Key {
    (*claim.id(), *claim.owner())
}

impl LateClaims {
    pub(super) fn watch<'a>(&'a self, claim: &'a Claim) -> Sent<'a> {
        // The owner wants the key again, so its earlier release must not be repeated.
        if let Some(task) = lock(&self.0).claims.get_mut(&key(claim)).and_then(Option::take) {
            task.abort();
        }
        Sent(Some((self, claim)))
    }

    fn note_unanswered(&self, claim: &Claim) {
        let Unanswered { claims, oldest_first } = &mut *lock(&self.0);
        let expired = oldest_first.partition_point(|(at, _)| at.elapsed() > LONGEST_DELAY);
        for (_, old) in oldest_first.drain(..expired) {
            if let Some(Some(task)) = claims.remove(&old) {
                task.abort();
            }
        }
        if claims.len() < MAX_CLAIMS && !claims.contains_key(&key(claim)) {
            claims.insert(key(claim), None);
            oldest_first.push_back((Instant::now(), key(claim)));
        }
    }

    /// Does nothing if every copy of the claim was answered.
    pub(super) fn repeat_release(&self, topology: &Arc<Topology>, claim: &Claim) {
        let mut unanswered = lock(&self.0);
        let Some(task @ None) = unanswered.claims.get_mut(&key(claim)) else { return };
        let (topology, claim) = (Arc::downgrade(topology), claim.clone());
        let repeat = async move {
            let (released_at, mut pause) = (Instant::now(), FIRST_PAUSE);
            while released_at.elapsed() < LONGEST_DELAY {
                sleep(pause).await;
                let Some(topology) = topology.upgrade() else { return };
                let _ = deliver(&topology, Action::Release(&claim)).await;
                // Often enough to remove a late record before it lapses and a retry takes it over.
                pause = (pause * 2).min(claim.lease() / 4).max(FIRST_PAUSE);
            }
        };
        *task = Some(tokio::spawn(repeat).abort_handle());
    }
}

impl Sent<'_> {
    pub(super) fn cannot_land_later(mut self) {
        self.0 = None;
    }
}

impl Drop for Sent<'_> {
    fn drop(&mut self) {
        if let Some((late_claims, claim)) = self.0 {
            late_claims.note_unanswered(claim);
        }
    }
}
