//! Gives store calls their timeout and their telemetry.

use std::{
    any::Any,
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Poll, ready},
    time::Duration,
};

use futures_util::{FutureExt, future::lazy};
use tokio::time::sleep;

use crate::engine::types::telemetry;
use crate::store::{
    Claim, ClaimOutcome, DynStore, MemoryStore, Receipt, Record, RecordId, RecordInfo, StepWrite,
    StoreError, StoreErrorKind, StoredResponse,
};

const RENEW: &str = "renew";

#[derive(Clone)]
pub(crate) struct TimedStore {
    store: Arc<dyn DynStore>,
    /// The same store, if it is so quick that boxing its calls would show.
    memory: Option<MemoryStore>,
    timeout: Duration,
    has_leases: bool,
    /// How many calls are waiting. Renewals do not count: they come in bursts, and go first.
    waiting: Arc<AtomicUsize>,
}

type StoreResult<T> = Result<T, StoreError>;

impl TimedStore {
    pub(crate) fn new(store: Arc<impl DynStore + Any>, timeout: Duration) -> Self {
        let memory = (&*store as &dyn Any).downcast_ref().cloned();
        Self { has_leases: store.has_leases(), store, memory, timeout, waiting: Arc::default() }
    }

    pub(crate) fn has_leases(&self) -> bool {
        self.has_leases
    }

    pub(crate) fn under_way(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// `None` unless the store is the one in memory.
    pub(crate) fn claim_at_once(&self, claim: &Claim) -> Option<StoreResult<ClaimOutcome>> {
        let memory = self.memory.as_ref()?;
        let stopwatch = telemetry::Stopwatch::start();
        let outcome = memory.claim_now(claim);
        stopwatch.stop("claim");
        if let Err(error) = &outcome {
            telemetry::store_error(claim.id(), "claim", error);
        }
        Some(outcome)
    }

    pub(crate) fn claim<'a>(
        &'a self,
        claim: &'a Claim,
    ) -> impl Future<Output = StoreResult<ClaimOutcome>> {
        self.call("claim", claim.id(), self.store.claim(claim))
    }

    pub(crate) fn resume<'a>(
        &'a self,
        claim: &'a Claim,
        seen: &'a RecordInfo,
    ) -> impl Future<Output = StoreResult<Receipt>> {
        self.call("resume", claim.id(), self.store.resume(claim, seen))
    }

    pub(crate) fn renew<'a>(
        &'a self,
        claim: &'a Claim,
    ) -> impl Future<Output = StoreResult<Receipt>> {
        self.call(RENEW, claim.id(), self.store.renew(claim))
    }

    pub(crate) fn complete<'a>(
        &'a self,
        claim: &'a Claim,
        response: &'a StoredResponse,
    ) -> impl Future<Output = StoreResult<Receipt>> {
        let call = match &self.memory {
            Some(memory) => lazy(|_| memory.complete_now(claim, response)).left_future(),
            None => self.store.complete(claim, response).right_future(),
        };
        self.call("complete", claim.id(), call)
    }

    pub(crate) fn save_steps<'a>(
        &'a self,
        claim: &'a Claim,
        write: &'a StepWrite,
    ) -> impl Future<Output = StoreResult<Receipt>> {
        self.call("save_steps", claim.id(), self.store.save_steps(claim, write))
    }

    pub(crate) fn release<'a>(
        &'a self,
        claim: &'a Claim,
    ) -> impl Future<Output = StoreResult<Receipt>> {
        self.call("release", claim.id(), self.store.release(claim))
    }

    pub(crate) fn abandon<'a>(
        &'a self,
        claim: &'a Claim,
    ) -> impl Future<Output = StoreResult<Receipt>> {
        self.call("abandon", claim.id(), self.store.abandon(claim))
    }

    pub(crate) fn lookup<'a>(
        &'a self,
        id: &'a RecordId,
    ) -> impl Future<Output = StoreResult<Option<Record>>> {
        self.call("lookup", id, self.store.lookup(id))
    }

    pub(crate) fn untimed(&self) -> &dyn DynStore {
        &*self.store
    }

    /// A call that answers at once costs no timer.
    fn call<'a, T>(
        &'a self,
        name: &'static str,
        id: &'a RecordId,
        mut call: impl Future<Output = StoreResult<T>> + Unpin,
    ) -> impl Future<Output = StoreResult<T>> {
        let (stopwatch, mut timer) = (telemetry::Stopwatch::start(), None);
        poll_fn(move |cx| {
            let mut poll = call.poll_unpin(cx);
            if poll.is_pending() {
                let start = || {
                    (
                        Box::pin(sleep(self.timeout)),
                        (name != RENEW).then(|| Waiting::on(&self.waiting)),
                    )
                };
                ready!(timer.get_or_insert_with(start).0.as_mut().poll(cx));
                let late = format!("no answer within {:?}", self.timeout);
                poll = Poll::Ready(Err(StoreError::new(StoreErrorKind::Unavailable, late)));
            }
            stopwatch.stop(name);
            if let Poll::Ready(Err(error)) = &poll {
                telemetry::store_error(id, name, error);
            }
            poll
        })
    }
}

struct Waiting<'a>(&'a AtomicUsize);

impl<'a> Waiting<'a> {
    fn on(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
