//! Lets the duplicates of a key share one store call, however many they are.
//!
//! The first to come is the *leader*, and asks the store. Those that come while it waits are its
//! *followers*, and get a copy of its answer. A call can hang on a dead connection while the store is
//! up, so time is cut into rounds, and each round has a leader of its own.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{sync::oneshot, time::Instant};

use super::quota::Reservation;
use crate::{
    lock::lock,
    store::{Record, RecordId, StoreErrorKind},
};

pub(crate) struct Duplicates {
    start: Instant,
    round: Duration,
    /// Each call that has a leader is here.
    followers:
        Mutex<HashMap<Call, Vec<oneshot::Sender<SharedAnswer>>, foldhash::fast::RandomState>>,
}

/// A record, and the number of a round.
type Call = (RecordId, u64);

/// The memory of a response that several duplicates replay from one buffer.
pub(crate) type SharedMemory = Arc<Mutex<Reservation>>;

/// What a leader has learnt that holds for its followers too.
#[derive(Clone)]
pub(crate) enum SharedAnswer {
    Existing(Record, Option<SharedMemory>),
    /// The store has failed the leader, or the gate has kept it from asking.
    Unavailable(StoreErrorKind),
    Overloaded,
}

pub(crate) enum Role<'a> {
    Leader(Leader<'a>),
    /// The channel closes if the leader has nothing to share.
    Follower(oneshot::Receiver<SharedAnswer>),
}

pub(crate) struct Leader<'a> {
    duplicates: &'a Duplicates,
    call: Call,
}

impl Duplicates {
    pub(crate) fn new(store_timeout: Duration) -> Self {
        Self { start: Instant::now(), round: store_timeout / 20, followers: Mutex::default() }
    }

    pub(crate) fn join(&self, id: RecordId) -> Role<'_> {
        let call = (id, self.start.elapsed().div_duration_f64(self.round) as u64);
        match lock(&self.followers).entry(call) {
            Entry::Vacant(free) => {
                free.insert(Vec::new());
                Role::Leader(Leader { duplicates: self, call })
            }
            Entry::Occupied(mut followers) => {
                let (sender, receiver) = oneshot::channel();
                followers.get_mut().push(sender);
                Role::Follower(receiver)
            }
        }
    }
}

impl Leader<'_> {
    /// `answer` is called only if there are followers.
    pub(crate) fn share(self, answer: impl FnOnce() -> Option<SharedAnswer>) {
        let followers = lock(&self.duplicates.followers).remove(&self.call).unwrap_or_default();
        // The record may have a new leader by now, whose followers the drop would remove.
        std::mem::forget(self);
        if let Some(answer) = (!followers.is_empty()).then(answer).flatten() {
            followers.into_iter().for_each(|follower| _ = follower.send(answer.clone()));
        }
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        // Bound to a name, so that the followers are woken outside the lock.
        let _followers = lock(&self.duplicates.followers).remove(&self.call);
    }
}
