//! Calls the user's closure as a record's next attempt.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::{engine::Attempt, format::json, runner::RunError, store::RecordInfo};

/// What became of one try.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Tried {
    Finished,
    /// Its input was never saved, so its key is free.
    Freed,
    Failed,
    Panicked,
    TimedOut,
    /// The closure was not called: someone else has the record, or the store or the engine refused.
    NotStarted,
}

/// Makes one try, given the record and the deadline.
pub(super) type Resume = Box<dyn FnOnce(RecordInfo, Duration) -> BoxFuture<'static, Tried> + Send>;

/// Takes a record's input as JSON. The error says why that does not fit the closure.
pub(super) type Operation = Arc<dyn Fn(&[u8]) -> Result<Resume, String> + Send + Sync>;

/// What the layer's or the runner's `resume` is to call.
pub(super) type Work<R> = Box<dyn FnOnce(Attempt) -> BoxFuture<'static, Result<R, Tried>> + Send>;

/// `resume` is the layer's or the runner's.
pub(super) fn operation<T, R, E, Fut, Resumed>(
    closure: impl FnOnce(Attempt, T) -> Fut + Clone + Send + Sync + 'static,
    resume: impl FnOnce(RecordInfo, Work<R>) -> Resumed + Clone + Send + Sync + 'static,
) -> Operation
where
    T: DeserializeOwned + Send + 'static,
    R: 'static,
    E: 'static,
    Fut: Future<Output = Result<R, E>> + Send + 'static,
    Resumed: Future<Output = Result<(), RunError<Tried>>> + Send + 'static,
{
    Arc::new(move |json| {
        let decoded = std::panic::catch_unwind(AssertUnwindSafe(|| json::decode::<T>(json)));
        let input = decoded.unwrap_or_else(|_| Err("decoding it panicked".into()))?;
        let (closure, resume) = (closure.clone(), resume.clone());
        Ok(Box::new(move |seen, deadline| {
            let started = Arc::new(OnceLock::new());
            let slot = started.clone();
            let work: Work<R> = Box::new(move |attempt| {
                let _ = slot.set(attempt.clone());
                Box::pin(call(attempt, deadline, move |attempt| closure(attempt, input)))
            });
            Box::pin(resume(seen, work).map(move |resumed| match (resumed, started.get()) {
                (Err(RunError::Failed(tried)), _) => tried,
                (_, None) => Tried::NotStarted,
                // A response that is a failure lets the claim lapse again.
                (Ok(()), Some(attempt)) if !attempt.is_lease_lost() => Tried::Finished,
                _ => Tried::Failed,
            }))
        }))
    })
}

/// The deadline is inside the attempt, so that a closure which hangs is dropped and its claim lapses.
async fn call<R, E, Fut: Future<Output = Result<R, E>>>(
    attempt: Attempt,
    deadline: Duration,
    closure: impl FnOnce(Attempt) -> Fut,
) -> Result<R, Tried> {
    if !matches!(attempt.begin_try().await, Ok(true)) {
        return Err(Tried::NotStarted);
    }
    let work = AssertUnwindSafe(async { closure(attempt).await.map_err(|_| Tried::Failed) });
    let ended = timeout(deadline, work.catch_unwind()).await;
    ended.map_err(|_| Tried::TimedOut)?.map_err(|_| Tried::Panicked)?
}
