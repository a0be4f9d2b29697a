//! A step whose value is stored by the handler's own transaction.

use std::{
    fmt,
    marker::PhantomData,
    sync::{Arc, Mutex},
};

use serde::{Serialize, de::DeserializeOwned};
use tokio::time::timeout;

use crate::{
    engine::{Attempt, OpenStep, StepRefusal},
    format::json,
    lock::lock,
    steps::{NoValue, StepError, report},
    store::{IdempotencyStore, Statement, Transactional},
};

/// Where a keyless attempt's statement leaves the value's JSON, which no store will have.
type Unstored = Arc<Mutex<Option<Option<Vec<u8>>>>>;

/// Makes the statement that stores a step's value. A SQL store's `step` gives it to its closure.
pub struct PendingStep<'a, T> {
    store: &'a dyn Transactional,
    attempt: &'a Attempt,
    name: &'a str,
    unstored: Option<Unstored>,
    value: PhantomData<fn(&T)>,
}

impl<T: Serialize + DeserializeOwned> PendingStep<'_, T> {
    /// The statement that stores `value`. Run it last in the transaction, and then commit.
    pub fn statement(&self, value: &T) -> Statement {
        if let Some(unstored) = &self.unstored {
            *lock(unstored) = Some(json::encode(value));
            return self.store.empty_statement();
        }
        let write = OpenStep::propose(self.attempt, self.name, json::encode(value));
        self.store.step_statement(&self.attempt.write_claim(), &write)
    }
}

impl<T> fmt::Debug for PendingStep<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingStep").field("name", &self.name).finish_non_exhaustive()
    }
}

pub(super) async fn step<'a, T, E, Fut>(
    store: &'a (impl IdempotencyStore + Transactional),
    attempt: &'a Attempt,
    name: &'a str,
    work: impl FnOnce(PendingStep<'a, T>) -> Fut,
) -> Result<T, StepError<E>>
where
    Fut: Future<Output = Result<(), E>>,
    T: Serialize + DeserializeOwned,
{
    report(attempt, name, async {
        let mut step = OpenStep::enter(attempt, name).await?;
        let pending = |unstored| PendingStep { store, attempt, name, unstored, value: PhantomData };
        let is_due = step.is_due()?;
        if is_due && attempt.is_keyless() {
            let unstored = Unstored::default();
            work(pending(Some(unstored.clone()))).await.map_err(NoValue::Failed)?;
            let json = lock(&unstored).take();
            if let Some(json) = json {
                step.keep(json).await?;
            }
        } else if is_due {
            store.check_steps().map_err(StepRefusal::unsupported)?;
            let result = work(pending(None)).await;
            // Only the store knows: a commit can land although it reports an error, and a savepoint
            // can be undone although it reports none.
            if !step.confirm().await? {
                if is_elsewhere(store, attempt).await {
                    return Err(StepRefusal::Unsupported(ELSEWHERE.into()).into());
                }
                result.map_err(NoValue::Failed)?;
            }
        }
        Ok(step.value()?)
    })
    .await
}

const ELSEWHERE: &str =
    "its record is in another store, where the handler's transaction cannot follow";

/// For an attempt that still holds its claim.
async fn is_elsewhere(store: &impl IdempotencyStore, attempt: &Attempt) -> bool {
    let found = timeout(attempt.engine().settings.store_timeout, store.lookup(attempt.record_id()));
    matches!(found.await, Ok(Ok(None)))
}
