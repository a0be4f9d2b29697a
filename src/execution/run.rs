//! The guard that sees to it that every claim ends, whatever becomes of the work.

use std::{borrow::Cow, sync::Arc, time::Duration};

use futures_util::FutureExt;
use http::{HeaderValue, StatusCode};
use tokio::{runtime::Handle, time::Instant};
use tracing::Instrument;

use super::{Attempt, Backoff, Engine, Renewer, lease::Ticket, telemetry};
use crate::{
    lanes::Lane,
    request::Key,
    store::{Claim, IdempotencyStore, Receipt, StoreError, StoreErrorKind, StoredResponse},
};

/// The last write of a claim.
#[derive(Clone)]
pub(super) enum Ending {
    Release,
    Abandon,
    Complete(StoredResponse),
    /// Not encoded until it is written, which is rare.
    NotStored(StatusCode, Option<HeaderValue>),
}

/// An open claim. When it is dropped, whatever is still owed to the store is written in the
/// background.
pub(super) struct Run<'a, St: IdempotencyStore> {
    pub(super) engine: Cow<'a, Arc<Engine<St>>>,
    pub(super) claim: Claim,
    /// When the claim was sent, if the store has leases.
    pub(super) claimed_at: Option<Instant>,
    attempt: Option<Attempt>,
    lease: Option<Ticket>,
    owed: Option<Ending>,
    /// An heir stays in the lane, so that a drain that reads the lanes in turn cannot miss it.
    lane: Lane,
    is_last_resort: bool,
}

impl<'a, St: IdempotencyStore> Run<'a, St> {
    pub(super) fn new(engine: Cow<'a, Arc<Engine<St>>>, claim: Claim) -> Self {
        Self::in_lane(Lane::of_this_thread(), engine, claim)
    }

    fn in_lane(lane: Lane, engine: Cow<'a, Arc<Engine<St>>>, claim: Claim) -> Self {
        engine.tracker.open(lane);
        let (claimed_at, attempt, lease, owed) = (None, None, None, None);
        Self { engine, claim, claimed_at, attempt, lease, owed, lane, is_last_resort: false }
    }

    /// Passes all duties to a run that a task can own.
    pub(super) fn hand_over(&mut self) -> Run<'static, St> {
        let mut heir =
            Run::in_lane(self.lane, Cow::Owned(Arc::clone(&self.engine)), self.claim.clone());
        (heir.attempt, heir.lease, heir.owed) =
            (self.attempt.take(), self.lease.take(), self.owed.take());
        heir.claimed_at = self.claimed_at;
        heir
    }

    /// Sets what is written if the work stops here.
    pub(super) fn owe(&mut self, ending: Option<Ending>) {
        self.owed = ending;
    }

    /// Starts a granted claim.
    pub(super) fn begin(&mut self, key: Key, number: u32) -> Attempt {
        let leased = self.claimed_at.map(|claimed_at| (claimed_at, &self.engine.policy));
        let attempt = Attempt::new(self.engine.id, key, self.claim.clone(), number, leased);
        if attempt.is_takeover() {
            telemetry::takeover(self.claim.id(), number);
        }
        self.lease = (self.claimed_at)
            .and_then(|claimed_at| Renewer::start(&self.engine, attempt.clone(), claimed_at));
        self.attempt = Some(attempt.clone());
        attempt
    }

    /// Makes one try at the last write. If that fails, the drop keeps trying.
    pub(super) fn end(&mut self, ending: Ending) -> impl Future<Output = ()> {
        self.owed = Some(ending);
        self.pay()
    }

    pub(super) async fn pay(&mut self) {
        if let Some(attempt) = &self.attempt {
            if attempt.is_committed() {
                self.owed = None;
            } else if self.lease.is_some() {
                attempt.note_ending();
            }
        }
        while let Some(ending) = &self.owed {
            let write = || write(&self.engine.store, &self.claim, ending);
            match self.engine.call_store(ending.call(), self.claim.id(), write).await {
                Ok(receipt) => {
                    match (&self.attempt, ending) {
                        _ if receipt.applied() => {}
                        // A re-sent release or abandon does not apply either, so they prove nothing.
                        (Some(attempt), Ending::Complete(_) | Ending::NotStored(..)) => {
                            attempt.note_lost()
                        }
                        (None, _) if self.claim_may_still_land() => return,
                        _ => {}
                    }
                    self.owed = None;
                }
                Err(error) => {
                    if error.kind() != StoreErrorKind::Full || !self.shrink("store_full") {
                        return;
                    }
                }
            }
        }
    }

    /// A release can overtake the unanswered claim that it is meant to undo.
    fn claim_may_still_land(&self) -> bool {
        self.claimed_at
            .is_some_and(|sent_at| sent_at.elapsed() < 3 * self.engine.timing.store_timeout)
    }

    /// Settles for a smaller record, if there is one.
    fn shrink(&mut self, cause: &'static str) -> bool {
        let Some(smaller) = self.owed.as_ref().and_then(|ending| ending.response()?.shrink())
        else {
            return false;
        };
        telemetry::not_stored(self.claim.id(), cause);
        self.owed = Some(Ending::Complete(smaller));
        true
    }

    async fn pay_until_deadline(mut self) {
        let timing = self.engine.timing;
        let deadline = Instant::now() + timing.detached_deadline;
        let mut backoff = Backoff::up_to((timing.lease / 4).min(Duration::from_secs(1)));
        self.pay().await;
        while self.owed.is_some() && Instant::now() < deadline {
            tokio::time::sleep_until(deadline.min(Instant::now() + backoff.pause())).await;
            self.pay().await;
        }
        // The store may be up and choking on this one response.
        if self.shrink("store_failed") {
            self.pay().await;
        }
    }

    #[cold]
    fn pay_in_background(&mut self, ending: Ending) {
        if let (Ending::Abandon, Some(attempt)) = (&ending, &self.attempt) {
            attempt.note_lost();
        }
        // Without a lease nothing else would ever end the claim, so this cannot wait for a task
        // that a closing runtime would never run.
        let store = &self.engine.store;
        if !store.has_leases()
            && matches!(write(store, &self.claim, &ending).now_or_never(), Some(Ok(_)))
        {
            return;
        }
        match Handle::try_current() {
            Ok(runtime) if !self.is_last_resort => {
                let mut heir = self.hand_over();
                heir.owed = Some(ending);
                heir.is_last_resort = true;
                let detached = self.engine.tracker.detach();
                let task = async move {
                    let _detached = detached;
                    heir.pay_until_deadline().await;
                };
                runtime.spawn(task.in_current_span());
            }
            _ => {
                let (id, call) = (self.claim.id(), ending.call());
                tracing::error!(%id, call, "gave up on a write; the claim is left to lapse");
            }
        }
    }
}

impl<St: IdempotencyStore> Drop for Run<'_, St> {
    fn drop(&mut self) {
        if let Some(ending) = self.owed.take() {
            self.pay_in_background(ending);
        }
        if let Some(ticket) = self.lease.take() {
            self.engine.renewer.stop(ticket);
        }
        self.engine.tracker.close(self.lane);
    }
}

impl Ending {
    fn call(&self) -> &'static str {
        match self {
            Self::Release => "release",
            Self::Abandon => "abandon",
            Self::Complete(_) | Self::NotStored(..) => "complete",
        }
    }

    pub(super) fn response(&self) -> Option<StoredResponse> {
        match self {
            Self::Release | Self::Abandon => None,
            Self::Complete(response) => Some(response.clone()),
            Self::NotStored(status, location) => {
                Some(StoredResponse::not_stored(*status, location.as_ref()))
            }
        }
    }
}

async fn write(
    store: &impl IdempotencyStore,
    claim: &Claim,
    ending: &Ending,
) -> Result<Receipt, StoreError> {
    let marker;
    let response = match ending {
        Ending::Release => return store.release(claim).await,
        Ending::Abandon => return store.abandon(claim).await,
        Ending::Complete(response) => response,
        Ending::NotStored(status, location) => {
            marker = StoredResponse::not_stored(*status, location.as_ref());
            &marker
        }
    };
    store.complete(claim, response).await
}
