//! Guards that harm a healthy service, planted between the layer and its store.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::time::Instant;
use tower_idempotency::{
    IdempotencyStore,
    store::{
        Claim, ClaimOutcome, Receipt, Record, RecordId, StoreError, StoreErrorKind, StoredResponse,
    },
};

use crate::support::{Faulty, ModelStore, SECOND};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Harm {
    /// One slow claim is taken for a queue, and limits how many may be under way.
    PauseIsOverload,
    /// After many unanswered claims, one a second is sent until one is granted.
    ReplaysWaitForAGrant,
}

#[derive(Clone)]
pub(super) struct Planted {
    pub(super) link: Faulty<ModelStore>,
    harm: Option<Harm>,
    guard: Arc<Mutex<Guard>>,
}

#[derive(Default)]
struct Guard {
    /// Claims that are under way, or never were answered.
    open: usize,
    last_wait: Duration,
    last_sent: Option<Instant>,
}

impl Planted {
    pub(super) fn new(harm: Option<Harm>) -> Self {
        Self { link: Faulty::new(ModelStore::default()), harm, guard: Arc::default() }
    }

    fn allows_claim(&self) -> bool {
        let mut guard = self.guard.lock().unwrap();
        let is_refused = match self.harm {
            Some(Harm::PauseIsOverload) => guard.last_wait > SECOND / 2 && guard.open >= 16,
            Some(Harm::ReplaysWaitForAGrant) => {
                let is_lost = guard.last_wait == Duration::MAX && guard.open >= 64;
                is_lost && guard.last_sent.is_some_and(|at| at.elapsed() < SECOND)
            }
            None => false,
        };
        if !is_refused {
            (guard.open, guard.last_sent) = (guard.open + 1, Some(Instant::now()));
        }
        !is_refused
    }
}

impl IdempotencyStore for Planted {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        if !self.allows_claim() {
            let refusal = StoreError::new(StoreErrorKind::Unavailable, "a planted guard");
            return Err(refusal.with_may_have_applied(false));
        }
        let sent_at = Instant::now();
        let outcome = self.link.claim(claim).await?;
        let mut guard = self.guard.lock().unwrap();
        guard.open -= 1;
        if matches!(outcome, ClaimOutcome::Granted { .. }) {
            guard.last_wait = sent_at.elapsed();
        }
        Ok(outcome)
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        // Here only a claim that got no answer is released.
        if self.harm == Some(Harm::ReplaysWaitForAGrant) {
            let mut guard = self.guard.lock().unwrap();
            guard.last_wait = Duration::MAX;
        }
        self.link.release(claim).await
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.link.renew(claim).await
    }

    async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        self.link.complete(claim, response).await
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.link.abandon(claim).await
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        self.link.lookup(id).await
    }

    async fn forget(&self, id: &RecordId) -> Result<bool, StoreError> {
        self.link.forget(id).await
    }
}
