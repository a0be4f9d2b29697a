//! What the tests of steps share: providers that count their calls, and handlers that use them.

use std::sync::{Arc, Mutex};

use axum::{extract::Request, response::IntoResponse};
use http::StatusCode;
use tower_idempotency::{
    Attempt, BoxStore, IdempotencyLayer, IdempotencyStore, OnFailure, StepError,
    store::{
        Claim, ClaimOutcome, Receipt, Record, RecordId, RecordInfo, StoreError, StoredResponse,
        StoredSteps,
    },
};

use super::{App, ModelStore};

pub(crate) type Answer<T = String> = Result<T, StepError<StatusCode>>;

pub(crate) const BROKEN: StatusCode = StatusCode::BAD_GATEWAY;
pub(crate) const ON_FAILURE: [OnFailure; 4] =
    [OnFailure::Release, OnFailure::Lapse, OnFailure::Replay, OnFailure::Reject];

#[derive(Clone, Default)]
pub(crate) struct Calls(Arc<Mutex<Vec<String>>>);

impl Calls {
    /// Answers `NAME#N` to the Nth call under that name.
    pub(crate) async fn make(&self, name: &str) -> Result<String, StatusCode> {
        let mut calls = self.0.lock().unwrap();
        calls.push(name.into());
        Ok(format!("{name}#{}", calls.iter().filter(|call| *call == name).count()))
    }

    /// Makes the call, and loses its answer if `fails`.
    pub(crate) async fn fail_if(&self, fails: bool, name: &str) -> Result<String, StatusCode> {
        self.make(name).await.and_then(|answer| if fails { Err(BROKEN) } else { Ok(answer) })
    }

    pub(crate) fn all(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    #[track_caller]
    pub(crate) fn are(&self, names: &str) {
        assert_eq!(self.all().join(" "), names);
    }
}

/// The handler gets the number of its run, from 1.
pub(crate) fn shop<St, F, Fut>(layer: IdempotencyLayer<St>, handler: F) -> (App, Calls)
where
    St: IdempotencyStore,
    F: Fn(usize, Attempt, Calls) -> Fut + Clone + Send + Sync + 'static,
    Fut: Future<Output: IntoResponse> + Send + 'static,
{
    let calls = Calls::default();
    let shared = calls.clone();
    let app = App::new(layer, move |run, request: Request| {
        handler(run, request.extensions().get::<Attempt>().unwrap().clone(), shared.clone())
    });
    (app, calls)
}

pub(crate) async fn checkout(_run: usize, attempt: Attempt, calls: Calls) -> Answer {
    let charge = attempt.step("charge", |_| calls.make("charge")).await?;
    let sms = attempt.step_once("sms", || calls.make("sms")).await?;
    Ok(format!("{charge} {sms}"))
}

pub(crate) async fn checkout_that_fails_once(run: usize, attempt: Attempt, calls: Calls) -> Answer {
    let answer = checkout(run, attempt, calls).await?;
    if run == 1 { Err(StepError::Failed(BROKEN)) } else { Ok(answer) }
}

/// The store's only unfinished record.
pub(crate) async fn unfinished(store: &impl IdempotencyStore) -> RecordInfo {
    let page = store.unfinished(None, 100).await.unwrap();
    assert_eq!(page.records().len(), 1);
    page.records()[0].clone()
}

/// A store from before steps. It grants claims with these bytes as their steps, if any.
pub(crate) struct Stepless(BoxStore, Option<StoredSteps>);

impl Default for Stepless {
    fn default() -> Self {
        Self::around(ModelStore::default())
    }
}

impl Stepless {
    pub(crate) fn around(store: impl IdempotencyStore) -> Self {
        Self(BoxStore::new(store), None)
    }

    pub(crate) fn granting(steps: &[u8]) -> Self {
        Self(Self::default().0, Some(StoredSteps::from_bytes(steps.to_vec())))
    }
}

impl IdempotencyStore for Stepless {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        Ok(match self.0.claim(claim).await? {
            ClaimOutcome::Granted { attempt, .. } => {
                ClaimOutcome::granted_with_steps(attempt, self.1.clone())
            }
            outcome => outcome,
        })
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.0.renew(claim).await
    }

    async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        self.0.complete(claim, response).await
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.0.release(claim).await
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.0.abandon(claim).await
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        self.0.lookup(id).await
    }

    async fn forget(&self, id: &RecordId) -> Result<bool, StoreError> {
        self.0.forget(id).await
    }
}
