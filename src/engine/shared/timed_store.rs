//! Gives store calls their timeout and their telemetry, and tells the gate how each one went.

use std::{
    any::Any,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::{BoxFuture, poll_immediate};
use tokio::time::{Instant, sleep, timeout};

use super::gate::Gate;
use crate::{
    engine::types::{WorkspaceTag, telemetry},
    store::{
        Claim, ClaimOutcome, DynStore, MemoryStore, Receipt, Record, RecordId, RecordInfo,
        StepWrite, StoreError, StoreErrorKind, StoredResponse,
    },
};

/// How often a silent store is asked whether it is back.
const PROBE_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct TimedStore {
    pub(crate) gate: Gate,
    pub(crate) timeout: Duration,
    pub(crate) has_leases: bool,
    store: Arc<dyn DynStore>,
    /// The same store, if it is the one in memory. It never waits, so its two calls in every request
    /// skip the box, the gate and the list of duplicates.
    memory: Option<MemoryStore>,
}

/// The store, for calls on behalf of one workspace.
#[derive(Clone, Copy)]
pub(crate) struct Calls<'a> {
    store: &'a Arc<TimedStore>,
    /// `None` for calls that do not count as load.
    workspace: Option<WorkspaceTag>,
}

type StoreResult<T> = Result<T, StoreError>;

impl TimedStore {
    pub(crate) fn new(store: Arc<impl DynStore + Any>, timeout: Duration) -> Arc<Self> {
        let (memory, has_leases) =
            ((&*store as &dyn Any).downcast_ref().cloned(), store.has_leases());
        Arc::new(Self { gate: Gate::new(timeout), timeout, has_leases, store, memory })
    }

    pub(crate) fn calls(self: &Arc<Self>, workspace: WorkspaceTag) -> Calls<'_> {
        Calls { store: self, workspace: Some(workspace) }
    }

    /// Renewals are no load: they come in bursts, and the stores send them first.
    pub(crate) async fn renew(self: &Arc<Self>, claim: &Claim) -> StoreResult<Receipt> {
        let calls = Calls { store: self, workspace: None };
        calls.send("renew", claim.id(), self.store.renew(claim)).await
    }

    /// `None` unless the store is the one in memory.
    pub(crate) fn claim_at_once(&self, claim: &Claim) -> Option<StoreResult<ClaimOutcome>> {
        let (memory, stopwatch) = (self.memory.as_ref()?, telemetry::Stopwatch::start());
        Some(stopwatch.stop("claim", claim.id(), memory.claim_now(claim)))
    }

    pub(crate) fn untimed(&self) -> &dyn DynStore {
        &*self.store
    }
}

impl Calls<'_> {
    pub(crate) async fn claim(self, claim: &Claim) -> StoreResult<ClaimOutcome> {
        self.send("claim", claim.id(), self.store.store.claim(claim)).await
    }

    pub(crate) async fn resume(self, claim: &Claim, seen: &RecordInfo) -> StoreResult<Receipt> {
        self.send("resume", claim.id(), self.store.store.resume(claim, seen)).await
    }

    pub(crate) async fn complete(
        self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> StoreResult<Receipt> {
        if let Some(memory) = &self.store.memory {
            let stopwatch = telemetry::Stopwatch::start();
            return stopwatch.stop("complete", claim.id(), memory.complete_now(claim, response));
        }
        self.send("complete", claim.id(), self.store.store.complete(claim, response)).await
    }

    pub(crate) async fn save_steps(self, claim: &Claim, write: &StepWrite) -> StoreResult<Receipt> {
        self.send("save_steps", claim.id(), self.store.store.save_steps(claim, write)).await
    }

    pub(crate) async fn release(self, claim: &Claim) -> StoreResult<Receipt> {
        self.send("release", claim.id(), self.store.store.release(claim)).await
    }

    pub(crate) async fn abandon(self, claim: &Claim) -> StoreResult<Receipt> {
        self.send("abandon", claim.id(), self.store.store.abandon(claim)).await
    }

    pub(crate) async fn lookup(self, id: &RecordId) -> StoreResult<Option<Record>> {
        self.send("lookup", id, self.store.store.lookup(id)).await
    }

    /// Boxed, so that the timer takes no room in the futures of every request.
    fn send<'a, T: Send + 'a>(
        self,
        name: &'static str,
        id: &'a RecordId,
        mut call: BoxFuture<'a, StoreResult<T>>,
    ) -> BoxFuture<'a, StoreResult<T>>
    where
        Self: 'a,
    {
        let Self { store, workspace } = self;
        Box::pin(async move {
            let (stopwatch, sent_at) = (telemetry::Stopwatch::start(), Instant::now());
            // A call that is answered at once needs no timer, and so no runtime.
            let result = match poll_immediate(&mut call).await {
                Some(result) => result,
                None => {
                    let _under_way = workspace.map(|workspace| store.gate.count(workspace));
                    timeout(store.timeout, call).await.unwrap_or_else(|_| Err(late(store.timeout)))
                }
            };
            if !result.as_ref().is_err_and(|error| error.kind() == StoreErrorKind::Unavailable) {
                store.gate.note_answer();
            } else if store.gate.note_failure(sent_at) {
                tokio::spawn(probe_while_silent(Arc::downgrade(store), *id));
            }
            stopwatch.stop(name, id, result)
        })
    }
}

/// No request asks a silent store, so lookups in the background find out when it is back. None waits
/// for the one before, which may hang on a dead connection.
async fn probe_while_silent(store: Weak<TimedStore>, id: RecordId) {
    while let Some(store) = store.upgrade().filter(|store| store.gate.is_silent()) {
        tokio::spawn(async move { Calls { store: &store, workspace: None }.lookup(&id).await });
        sleep(PROBE_INTERVAL).await;
    }
}

fn late(timeout: Duration) -> StoreError {
    StoreError::new(StoreErrorKind::Unavailable, format!("no answer within {timeout:?}"))
}
