//! Brings an attempt's steps to the store.

use tokio::{
    runtime::Handle,
    time::{Instant, sleep},
};
use tracing::Instrument;

use super::handle::Attempt;
use crate::{
    engine::types::{Backoff, StepRefusal},
    store::{StepWrite, StoreError, StoreErrorKind},
};

/// Returns `false` if the claim is no longer the attempt's.
pub(crate) async fn try_once(attempt: &Attempt) -> Result<bool, StoreError> {
    loop {
        let Some((number, steps)) = attempt.state().steps.unsaved() else { return Ok(true) };
        if attempt.is_keyless() {
            attempt.state().steps.note_saved(number);
            continue;
        }
        let write =
            StepWrite::new(attempt.number(), number, attempt.cipher().encrypt_steps(steps)?);
        match attempt.store().save_steps(&attempt.write_claim(), &write).await {
            Ok(receipt) if receipt.applied() => attempt.state().steps.note_saved(number),
            Ok(_) => {
                attempt.state().steps.settle();
                return Ok(false);
            }
            Err(error)
                if error.kind() == StoreErrorKind::Full && attempt.state().steps.shrink(number) => {
            }
            Err(error) => return Err(error),
        }
    }
}

impl Attempt {
    /// Stores that a reconciler tries the record, before its closure can take the process down.
    pub(crate) async fn begin_try(&self) -> Result<bool, StoreError> {
        self.state().steps.begin_try();
        match try_once(self).await {
            // Finishing the record is what frees room.
            Err(error) if error.kind() == StoreErrorKind::Full => self.state().steps.drop_note(),
            written => return written,
        }
        Ok(true)
    }
}

/// Keeps trying for a lease. After that the claim may be another's, so the handler is told.
pub(super) async fn save(attempt: &Attempt) -> Result<(), StepRefusal> {
    save_until(attempt, Instant::now() + attempt.claim().lease()).await
}

/// For a write that no handler is waiting for. The run's end tries too, so a drain need not wait.
pub(super) fn save_in_background(attempt: &Attempt) {
    let Ok(runtime) = Handle::try_current() else { return };
    let attempt = attempt.clone();
    let task = async move {
        let _ = save_until(&attempt, Instant::now() + attempt.engine().settings.detached_deadline)
            .await;
        // A step that never ran must not stay unknown, however long the store is away.
        let claim = attempt.claim();
        let mut backoff = Backoff::for_writes(claim.lease());
        let expiry = Instant::now() + claim.tracked_for().unwrap_or(claim.ttl());
        while attempt.state().steps.has_withdrawn() && Instant::now() < expiry {
            match try_once(&attempt).await {
                Err(error) if error.kind() == StoreErrorKind::Unavailable => {
                    sleep(backoff.pause()).await
                }
                _ => break,
            }
        }
        attempt.state().steps.settle();
    };
    runtime.spawn(task.in_current_span());
}

async fn save_until(attempt: &Attempt, deadline: Instant) -> Result<(), StepRefusal> {
    let mut backoff = Backoff::for_writes(attempt.claim().lease());
    loop {
        match try_once(attempt).await {
            Ok(true) => return Ok(()),
            _ if !attempt.state().is_open() => return Err(StepRefusal::NoClaim),
            Ok(false) => {
                attempt.note_lost();
                return Err(StepRefusal::ClaimLost);
            }
            Err(error)
                if error.kind() == StoreErrorKind::Unavailable && Instant::now() < deadline =>
            {
                sleep(backoff.pause()).await;
            }
            Err(_) => return Err(StepRefusal::Unsaved),
        }
    }
}
