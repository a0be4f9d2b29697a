//! Claims a key, and then runs the handler or answers in its place.

use std::{borrow::Cow, panic::AssertUnwindSafe, pin::pin, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::select};
use http::{HeaderValue, Request, Response, Version, request::Parts};
use http_body::Body;
use tokio::time::Instant;
use tower_service::Service;

use super::{
    Attempt, Backoff, Engine, Outcome, ResponseBody, Work,
    capture::capture,
    detach::outliving_caller,
    replay,
    run::{Ending, Run},
    telemetry,
};
use crate::{
    BoxError,
    header::IDEMPOTENCY_UNPROTECTED,
    profile::{OnStoreError, Rejection, RejectionKind, grpc},
    request::{ContentType, Key, RequestBody},
    store::{
        Claim, ClaimOutcome, Fingerprint, IdempotencyStore, Owner, Record, RecordId, RecordState,
        StoreError, StoreErrorKind,
    },
};

/// How often a waiting duplicate asks the store, at the least.
const LONGEST_POLL: Duration = Duration::from_millis(250);

/// What the response must know of the request's protocol.
#[derive(Clone, Copy)]
pub(super) struct Wire {
    pub(super) is_grpc: bool,
    pub(super) is_http1: bool,
}

/// Why a request may not run.
enum Obstacle {
    Existing(Record),
    Store(StoreError),
    Refused(fn() -> Rejection),
}

type Served<B, E> = Result<Response<ResponseBody<B>>, E>;

/// One block holds the request from start to end, and lends it to each step: an `async fn` would
/// keep a second copy of its arguments, and moving them is most of what a request costs.
pub(crate) fn serve<St, S, ReqBody, ResBody>(
    engine: Arc<Engine<St>>,
    mut inner: S,
    key: Key,
    mut head: Parts,
    body: ReqBody,
) -> Work<Served<ResBody, S::Error>>
where
    St: IdempotencyStore,
    S: Service<Request<RequestBody<ReqBody>>, Response = Response<ResBody>> + Send + 'static,
    S::Future: Send,
    S::Error: Send,
    ReqBody: Body<Error: Into<BoxError>> + Send + 'static,
    ResBody: Body<Error: Send> + Send + 'static,
{
    Work::new(async move {
        let (wire, body, mut run) = {
            let content_type = ContentType::of(&head.headers);
            let wire = Wire {
                is_grpc: grpc::is_grpc(content_type),
                is_http1: head.version < Version::HTTP_2,
            };
            let read = engine.reader.read(&key, &head, content_type, body).await;
            let claimable =
                read.map_err(Rejection::bad_request).and_then(|(id, fingerprint, body)| {
                    Ok((new_claim(&engine, id, fingerprint)?, body))
                });
            match claimable {
                Ok((claim, body)) => (wire, body, Run::new(Cow::Borrowed(&engine), claim)),
                Err(rejection) => return Ok(engine.reject(None, rejection, wire.is_grpc)),
            }
        };

        let mut waiting = None;
        let number = loop {
            {
                let staked = outliving_caller(&engine.tracker, pin!(stake(&mut run))).await;
                let rejection = match staked {
                    Ok(number) => break Some(number),
                    Err(Obstacle::Existing(record)) => {
                        match replay::answer(&engine, &run.claim, record, wire) {
                            Ok(response) => return Ok(response),
                            Err(rejection) => rejection,
                        }
                    }
                    Err(Obstacle::Store(error))
                        if engine.on_store_error == OnStoreError::RunUnprotected
                            && error.kind() != StoreErrorKind::Unreadable
                            && waiting.is_none() =>
                    {
                        break None;
                    }
                    Err(Obstacle::Store(error)) => Rejection::store_unavailable(&error),
                    Err(Obstacle::Refused(rejection)) => rejection(),
                };
                if rejection.kind() != RejectionKind::InFlight {
                    return Ok(engine.reject(Some(run.claim.id()), rejection, wire.is_grpc));
                }
            }
            if !Box::pin(wait(&engine, run.claim.id(), &mut waiting)).await {
                return Ok(engine.reject(
                    Some(run.claim.id()),
                    Rejection::in_flight(),
                    wire.is_grpc,
                ));
            }
        };
        let Some(number) = number else {
            telemetry::outcome(run.claim.id(), Outcome::Unprotected);
            head.extensions.insert(Attempt::new(engine.id, key, run.claim.clone(), 1, None));
            drop(run);
            return inner.call(Request::from_parts(head, body)).await.map(unprotected);
        };

        telemetry::outcome(run.claim.id(), Outcome::Executed);
        head.extensions.insert(run.begin(key, number));
        let failure = 'failed: {
            let (mut head, body) = {
                // A service may panic before it has made its future.
                run.owe(Some(engine.policy.failed()));
                let handler = pin!(inner.call(Request::from_parts(head, body)));
                run.owe(Some(Ending::Abandon));
                match outliving_caller(
                    &engine.tracker,
                    pin!(AssertUnwindSafe(handler).catch_unwind()),
                )
                .await
                {
                    Ok(Ok(response)) => response.into_parts(),
                    Ok(Err(error)) => break 'failed Ok(error),
                    Err(panic) => break 'failed Err(panic),
                }
            };
            let body =
                outliving_caller(&engine.tracker, pin!(capture(&mut run, &mut head, body, wire)))
                    .await;
            head.extensions.insert(Outcome::Executed);
            return Ok(Response::from_parts(head, body));
        };
        outliving_caller(&engine.tracker, pin!(run.end(engine.policy.failed()))).await;
        drop(run);
        Err(failure.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

fn new_claim<St: IdempotencyStore>(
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
    waiting: &mut Option<Box<(Instant, Backoff)>>,
) -> bool {
    let now = Instant::now();
    let start = || Box::new((now + engine.timing.in_flight_wait, Backoff::up_to(LONGEST_POLL)));
    let (deadline, backoff) = &mut **waiting.get_or_insert_with(start);
    if now >= *deadline {
        return false;
    }
    let poll = tokio::time::sleep_until((now + backoff.pause()).min(*deadline));
    select(pin!(poll), pin!(engine.store.wait(id))).await;
    true
}

fn unprotected<B: Body>(mut response: Response<B>) -> Response<ResponseBody<B>> {
    let _ = response
        .headers_mut()
        .try_insert(IDEMPOTENCY_UNPROTECTED, HeaderValue::from_static("true"));
    response.extensions_mut().insert(Outcome::Unprotected);
    response.map(ResponseBody::unread)
}
