//! Makes a claim's last write.

use futures_util::FutureExt;
use tokio::time::{Instant, sleep_until};

use crate::{
    engine::{
        attempt::{Attempt, step_writes},
        shared::Reservation,
        types::{
            Backoff,
            telemetry::{self, Loss},
        },
    },
    store::{StoreErrorKind, StoredResponse},
};

pub(super) enum LastWrite {
    Release,
    Abandon,
    /// The reservation is for the record's memory, until it is written.
    Complete(StoredResponse, #[expect(dead_code, reason = "held for its drop")] Reservation),
}

impl LastWrite {
    /// Uses up the key with a record of a few bytes.
    pub(super) fn marker(marker: StoredResponse) -> Self {
        Self::Complete(marker, Reservation::default())
    }
}

/// Returns whether the store answered.
pub(super) async fn try_once(attempt: &Attempt, write: &mut LastWrite) -> bool {
    let (store, keeping) = (attempt.store(), attempt.keeping_claim());
    let claim = keeping.as_deref().unwrap_or(attempt.claim());
    loop {
        let response = match write {
            // A re-sent release or abandon does not apply, so their receipts prove nothing.
            LastWrite::Release => {
                return store
                    .release(claim)
                    .await
                    .inspect(|_| attempt.state().steps.settle())
                    .is_ok();
            }
            LastWrite::Abandon => {
                // Steps go first, because a lapsed record has no owner and takes no more of them.
                let is_down = attempt.state().steps.is_unsaved()
                    && (Box::pin(step_writes::try_once(attempt)).await)
                        .is_err_and(|error| error.kind() == StoreErrorKind::Unavailable);
                return !is_down
                    && store
                        .abandon(claim)
                        .await
                        .inspect(|_| attempt.state().steps.settle())
                        .is_ok();
            }
            LastWrite::Complete(response, _) => response,
        };
        if !encrypt(attempt, response) {
            return false;
        }
        let error = match store.complete(claim, response).await {
            Ok(receipt) => {
                if !receipt.applied() {
                    attempt.note_lost();
                }
                return true;
            }
            Err(error) => error,
        };
        if error.kind() != StoreErrorKind::Full || !shrink(attempt, write, Loss::StoreFull) {
            return false;
        }
    }
}

/// As [`try_once`], if the store answers without waiting. It needs no runtime.
pub(super) fn try_at_once(attempt: &Attempt, write: &mut LastWrite) -> bool {
    let (store, keeping) = (attempt.engine().store.untimed(), attempt.keeping_claim());
    let claim = keeping.as_deref().unwrap_or(attempt.claim());
    let answer = match write {
        LastWrite::Release => store.release(claim).now_or_never(),
        LastWrite::Abandon
            if attempt.state().steps.is_unsaved()
                && tokio::runtime::Handle::try_current().is_ok() =>
        {
            None
        }
        LastWrite::Abandon => store.abandon(claim).now_or_never(),
        LastWrite::Complete(response, _) => encrypt(attempt, response)
            .then(|| store.complete(claim, response).now_or_never())
            .flatten(),
    };
    matches!(answer, Some(Ok(_)))
}

pub(super) async fn try_until_deadline(attempt: &Attempt, mut write: LastWrite) {
    let settings = &attempt.engine().settings;
    let deadline = Instant::now() + settings.detached_deadline;
    let mut backoff = Backoff::for_writes(settings.lease);
    while !try_once(attempt, &mut write).await {
        if Instant::now() >= deadline {
            // The store may be up and choking on this one response.
            if !(shrink(attempt, &mut write, Loss::StoreFailed)
                && try_once(attempt, &mut write).await)
            {
                telemetry::gave_up(attempt.record_id());
            }
            return;
        }
        sleep_until(deadline.min(Instant::now() + backoff.pause())).await;
    }
}

/// Returns whether the response may go to the store.
fn encrypt(attempt: &Attempt, response: &mut StoredResponse) -> bool {
    let encrypted = attempt.cipher().encrypt_response(response);
    encrypted
        .inspect_err(|error| telemetry::store_error(attempt.record_id(), "complete", error))
        .is_ok()
}

/// Puts a smaller record in place of one that the store refuses. Returns whether there is one.
fn shrink(attempt: &Attempt, write: &mut LastWrite, loss: Loss) -> bool {
    let LastWrite::Complete(response, _) = write else { return false };
    let clear = attempt.cipher().decrypt_response(response.clone());
    let Some(smaller) = clear.ok().and_then(|clear| clear.shrink()) else { return false };
    telemetry::not_stored(attempt.record_id(), loss);
    *write = LastWrite::marker(smaller);
    true
}
