use std::time::Duration;

use tokio::{task::AbortHandle, time::Instant};

use crate::store::StoreError;

pub(crate) const SWEEP_BATCH: u64 = 1000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

/// The task that deletes expired rows. It ends when this is dropped.
pub(crate) struct Sweeper(AbortHandle);

impl Sweeper {
    /// `delete_batch` deletes up to [`SWEEP_BATCH`] rows, and returns how many.
    pub(crate) fn start<F>(delete_batch: impl Fn() -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<u64, StoreError>> + Send,
    {
        let task = tokio::spawn(async move {
            loop {
                let started = Instant::now();
                let deleted = delete_batch().await.unwrap_or_else(|error| {
                    tracing::warn!(%error, "cannot delete expired records");
                    0
                });
                // A backlog gets half of one connection's time, so that requests are not starved.
                let pause = match deleted {
                    SWEEP_BATCH.. => started.elapsed(),
                    _ => SWEEP_INTERVAL.mul_f64(0.5 + fastrand::f64()),
                };
                tokio::time::sleep(pause).await;
            }
        });
        Self(task.abort_handle())
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        self.0.abort();
    }
}
