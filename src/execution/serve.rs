//! Claims a key, and then runs the handler or answers in its place.

use std::{panic::AssertUnwindSafe, pin::pin, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::select};
use http::{HeaderValue, Request, Response, Version, request::Parts};
use http_body::Body;
use tokio::time::Instant;
use tower_service::Service;

use super::{
    Attempt, Backoff, Engine, Outcome, ResponseBody,
    capture::capture,
    detach::DetachOnDrop,
    replay,
    run::{Ending, Run},
    telemetry,
};
use crate::{
    BoxError,
    header::IDEMPOTENCY_UNPROTECTED,
    profile::{OnLapse, OnStoreError, Rejection, RejectionKind, grpc},
    request::{Key, RequestBody},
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

/// A request that is ready to run, with the service that was polled ready for it.
struct Job<S, B> {
    inner: S,
    request: Request<RequestBody<B>>,
    key: Key,
    wire: Wire,
}

/// Why a job did not run.
enum Obstacle {
    Existing(Record),
    Store(StoreError),
    Refused(fn() -> Rejection),
}

type Served<B, E> = Result<Response<ResponseBody<B>>, E>;

pub(crate) async fn serve<St, S, ReqBody, ResBody>(
    engine: Arc<Engine<St>>,
    inner: S,
    key: Key,
    head: Parts,
    body: ReqBody,
) -> Served<ResBody, S::Error>
where
    St: IdempotencyStore,
    S: Service<
            Request<RequestBody<ReqBody>>,
            Response = Response<ResBody>,
            Error: Send,
            Future: Send,
        > + Send
        + 'static,
    ReqBody: Body<Error: Into<BoxError>> + Send + 'static,
    ResBody: Body<Error: Send> + Send + 'static,
{
    let wire =
        Wire { is_grpc: grpc::is_grpc(&head.headers), is_http1: head.version < Version::HTTP_2 };
    let (id, fingerprint, body) = match engine.reader.read(&key, &head, body).await {
        Ok(identified) => identified,
        Err(error) => return Ok(engine.reject(None, Rejection::bad_request(error), wire.is_grpc)),
    };
    let reject = |rejection| Ok(engine.reject(Some(&id), rejection, wire.is_grpc));
    let claim = match new_claim(&engine, id, fingerprint) {
        Ok(claim) => claim,
        Err(error) => return reject(Rejection::store_unavailable(&error)),
    };

    let mut job = Job { inner, request: Request::from_parts(head, body), key, wire };
    let mut waiting = None;
    loop {
        let work = Box::pin(claim_and_run(Run::new(engine.clone(), claim.clone()), job));
        let obstacle;
        (job, obstacle) =
            match DetachOnDrop::new(work, &engine.tracker, engine.timing.detached_deadline).await {
                Ok(served) => return served,
                Err(blocked) => blocked,
            };
        let rejection = match obstacle {
            Obstacle::Existing(record) => match replay::answer(&engine, &claim, record, wire) {
                Ok(response) => return Ok(response),
                Err(rejection) => rejection,
            },
            Obstacle::Store(error)
                if engine.on_store_error == OnStoreError::RunUnprotected
                    && error.kind() != StoreErrorKind::Unreadable
                    && waiting.is_none() =>
            {
                return Box::pin(run_unprotected(engine.id, claim, job)).await;
            }
            Obstacle::Store(error) => Rejection::store_unavailable(&error),
            Obstacle::Refused(rejection) => rejection(),
        };
        if rejection.kind() != RejectionKind::InFlight
            || !Box::pin(wait(&engine, &id, &mut waiting)).await
        {
            return reject(rejection);
        }
    }
}

fn new_claim<St: IdempotencyStore>(
    engine: &Engine<St>,
    id: RecordId,
    fingerprint: Fingerprint,
) -> Result<Claim, StoreError> {
    let mut token = [0; 16];
    if engine.store.has_leases() {
        // Processes restored from one snapshot would draw the same numbers from a generator of
        // their own, and each would take the other's claim for its own.
        getrandom::fill(&mut token)
            .map_err(|error| StoreError::new(StoreErrorKind::Unavailable, error))?;
    } else {
        token = fastrand::u128(..).to_ne_bytes();
    }
    Ok(Claim::new(id, fingerprint, Owner::from_bytes(token))
        .with_ttl(engine.timing.ttl)
        .with_lease(engine.timing.lease)
        .with_takeover(engine.on_lapse == OnLapse::TakeOver))
}

/// The part of a request that outlives its caller.
async fn claim_and_run<St, S, ReqBody, ResBody>(
    mut run: Run<St>,
    mut job: Job<S, ReqBody>,
) -> Result<Served<ResBody, S::Error>, (Job<S, ReqBody>, Obstacle)>
where
    St: IdempotencyStore,
    S: Service<Request<RequestBody<ReqBody>>, Response = Response<ResBody>>,
    ResBody: Body<Error: Send> + Send + 'static,
{
    let claimed_at = run.engine.store.has_leases().then(Instant::now);
    let number = match claim(&mut run, claimed_at).await {
        Ok(number) => number,
        Err(obstacle) => return Err((job, obstacle)),
    };
    job.request.extensions_mut().insert(run.begin(job.key, number, claimed_at));
    telemetry::outcome(run.claim.id(), Outcome::Executed);

    let handler = async { job.inner.call(job.request).await };
    let failure = match AssertUnwindSafe(handler).catch_unwind().await {
        Ok(Ok(response)) => {
            let mut response = capture(run, response, job.wire).await;
            response.extensions_mut().insert(Outcome::Executed);
            return Ok(Ok(response));
        }
        Ok(Err(error)) => Ok(error),
        Err(panic) => Err(panic),
    };
    run.end(run.engine.policy.failed()).await;
    drop(run);
    Ok(Err(failure.unwrap_or_else(|panic| std::panic::resume_unwind(panic))))
}

/// Returns the attempt's number if the claim is granted.
async fn claim<St: IdempotencyStore>(
    run: &mut Run<St>,
    sent_at: Option<Instant>,
) -> Result<u32, Obstacle> {
    if let Some(refusal) = run.engine.tracker.refusal() {
        return Err(Box::pin(look_without_claiming(run, refusal)).await);
    }
    // A claim that is not answered may have landed all the same.
    run.owe(Some(Ending::Release));
    match run
        .engine
        .call_store("claim", run.claim.id(), || run.engine.store.claim(&run.claim))
        .await
    {
        // The process was paused, and another attempt may have run meanwhile.
        Ok(ClaimOutcome::Granted { .. })
            if sent_at.is_some_and(|sent_at| sent_at.elapsed() >= run.claim.lease()) =>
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
    run: &Run<St>,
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
    let (deadline, backoff) =
        waiting.get_or_insert((now + engine.timing.in_flight_wait, Backoff::up_to(LONGEST_POLL)));
    if now >= *deadline {
        return false;
    }
    let poll = tokio::time::sleep_until((now + backoff.pause()).min(*deadline));
    select(pin!(poll), pin!(engine.store.wait(id))).await;
    true
}

async fn run_unprotected<S, ReqBody, ResBody>(
    layer: u64,
    claim: Claim,
    mut job: Job<S, ReqBody>,
) -> Served<ResBody, S::Error>
where
    S: Service<Request<RequestBody<ReqBody>>, Response = Response<ResBody>>,
    ResBody: Body,
{
    telemetry::outcome(claim.id(), Outcome::Unprotected);
    job.request.extensions_mut().insert(Attempt::new(layer, job.key, claim, 1, None));
    let mut response = job.inner.call(job.request).await?;
    let _ = response
        .headers_mut()
        .try_insert(IDEMPOTENCY_UNPROTECTED, HeaderValue::from_static("true"));
    response.extensions_mut().insert(Outcome::Unprotected);
    Ok(response.map(ResponseBody::unread))
}
