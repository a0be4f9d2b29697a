//! Claims a request's key, or finds the answer that it gets in place of a run.

use std::{pin::pin, time::Duration};

use futures_util::future::select;
use http::Response;
use http_body::Body;
use tokio::time::Instant;

use super::{
    Backoff, Engine, ResponseBody,
    detach::outliving_caller,
    replay,
    run::{Ending, Run},
    serve::Wire,
    telemetry,
};
use crate::{
    profile::{OnStoreError, Rejection, RejectionKind},
    store::{
        Claim, ClaimOutcome, Fingerprint, IdempotencyStore, Owner, Record, RecordId, RecordState,
        StoreError, StoreErrorKind,
    },
};

/// How often a waiting duplicate asks the store, at the least.
const LONGEST_POLL: Duration = Duration::from_millis(250);

pub(super) enum Admission<B: Body> {
    Granted {
        attempt: u32,
    },
    Unprotected,
    /// A replay or a rejection.
    Answered(Response<ResponseBody<B>>),
}

/// Why a request may not run.
enum Obstacle {
    Existing(Record),
    Store(StoreError),
    Refused(fn() -> Rejection),
}

pub(super) async fn admit<St: IdempotencyStore, B: Body>(
    engine: &Engine<St>,
    run: &mut Run<'_, St>,
    wire: Wire,
) -> Admission<B> {
    let mut waiting = None;
    let rejection = loop {
        let staked = outliving_caller(&engine.tracker, pin!(stake(run))).await;
        match staked {
            Ok(attempt) => return Admission::Granted { attempt },
            Err(Obstacle::Existing(record)) => {
                match replay::answer(engine, &run.claim, record, wire) {
                    Ok(response) => return Admission::Answered(response),
                    Err(rejection) if rejection.kind() == RejectionKind::InFlight => {}
                    Err(rejection) => break rejection,
                }
            }
            Err(Obstacle::Store(error))
                if engine.on_store_error == OnStoreError::RunUnprotected
                    && error.kind() != StoreErrorKind::Unreadable
                    && waiting.is_none() =>
            {
                return Admission::Unprotected;
            }
            Err(Obstacle::Store(error)) => break Rejection::store_unavailable(&error),
            Err(Obstacle::Refused(rejection)) => break rejection(),
        }
        if !Box::pin(wait(engine, run.claim.id(), &mut waiting)).await {
            break Rejection::in_flight();
        }
    };
    Admission::Answered(engine.reject(Some(run.claim.id()), rejection, wire.is_grpc))
}

pub(super) fn new_claim<St: IdempotencyStore>(
    engine: &Engine<St>,
    id: RecordId,
    fingerprint: Fingerprint,
) -> Result<Claim, Rejection> {
    let mut token = [0; 16];
    if engine.store.has_leases() {
        // Processes restored from one snapshot would draw the same numbers from a generator of
        // their own, and each would take the other's claim for its own.
        getrandom::fill(&mut token).map_err(|error| {
            let error = StoreError::new(StoreErrorKind::Unavailable, error);
            telemetry::store_error(&id, "claim", &error);
            Rejection::store_unavailable(&error)
        })?;
    } else {
        token = fastrand::u128(..).to_ne_bytes();
    }
    Ok(Claim::on_terms(id, fingerprint, Owner::from_bytes(token), engine.terms))
}

/// Sends the claim. Returns the attempt's number if it is granted.
async fn stake<St: IdempotencyStore>(run: &mut Run<'_, St>) -> Result<u32, Obstacle> {
    if let Some(refusal) = run.engine.tracker.refusal() {
        return Err(Box::pin(look_without_claiming(run, refusal)).await);
    }
    run.claimed_at = run.engine.store.has_leases().then(Instant::now);
    // A claim that is not answered may have landed all the same.
    run.owe(Some(Ending::Release));
    let (engine, claim) = (&*run.engine, &run.claim);
    match engine.call_store("claim", claim.id(), || engine.store.claim(claim)).await {
        // The process was paused, and another attempt may have run meanwhile.
        Ok(ClaimOutcome::Granted { .. })
            if run.claimed_at.is_some_and(|claimed_at| claimed_at.elapsed() >= claim.lease()) =>
        {
            Err(Obstacle::Refused(Rejection::lapsed_before_start))
        }
        Ok(ClaimOutcome::Granted { attempt }) => Ok(attempt),
        Ok(ClaimOutcome::Existing(record)) => {
            run.owe(None);
            Err(Obstacle::Existing(record))
        }
        Err(error) => {
            if error.kind() != StoreErrorKind::Unavailable {
                run.owe(None);
            }
            Err(Obstacle::Store(error))
        }
    }
}

/// A layer that takes no new claims still replays.
async fn look_without_claiming<St: IdempotencyStore>(
    run: &Run<'_, St>,
    refusal: fn() -> Rejection,
) -> Obstacle {
    let id = run.claim.id();
    match run.engine.call_store("lookup", id, || run.engine.store.lookup(id)).await {
        Ok(Some(record)) if *record.state() != RecordState::Lapsed => Obstacle::Existing(record),
        Ok(_) => Obstacle::Refused(refusal),
        Err(error) => Obstacle::Store(error),
    }
}

/// Waits until another claim is worth trying. Returns `false` when the time for waiting is up.
async fn wait<St: IdempotencyStore>(
    engine: &Engine<St>,
    id: &RecordId,
    waiting: &mut Option<(Instant, Backoff)>,
) -> bool {
    let now = Instant::now();
    let start = (now + engine.timing.in_flight_wait, Backoff::up_to(LONGEST_POLL));
    let (deadline, backoff) = waiting.get_or_insert(start);
    if now >= *deadline {
        return false;
    }
    let poll = tokio::time::sleep_until((now + backoff.pause()).min(*deadline));
    select(pin!(poll), pin!(engine.store.wait(id))).await;
    true
}
