//! A keyed request from start to end: read, claim, run, record.

use std::{borrow::Cow, panic::AssertUnwindSafe, pin::pin, sync::Arc};

use futures_util::FutureExt;
use http::{HeaderValue, Request, Response, Version, request::Parts};
use http_body::Body;
use tower_service::Service;

use super::{
    Attempt, Engine, Outcome, ResponseBody, Work,
    admit::{Admission, admit, new_claim},
    capture::capture,
    detach::outliving_caller,
    run::{Ending, Run},
    telemetry,
};
use crate::{
    BoxError,
    header::IDEMPOTENCY_UNPROTECTED,
    profile::{Rejection, grpc},
    request::{ContentType, Key, RequestBody},
    store::IdempotencyStore,
};

/// What the response must know of the request's protocol.
#[derive(Clone, Copy)]
pub(super) struct Wire {
    pub(super) is_grpc: bool,
    pub(super) is_http1: bool,
}

type Served<B, E> = Result<Response<ResponseBody<B>>, E>;

/// One block holds the request and lends it to each step, in scopes that end early. That keeps the
/// future small: an `async fn` would hold a second copy of its arguments, and moves are costly here.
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

        let number = match admit(&engine, &mut run, wire).await {
            Admission::Granted { attempt } => Some(attempt),
            Admission::Unprotected => None,
            Admission::Answered(response) => return Ok(response),
        };
        let Some(number) = number else {
            telemetry::outcome(run.claim.id(), Outcome::Unprotected);
            head.extensions.insert(Attempt::unprotected(engine.id, key, run.claim.clone()));
            // The unanswered claim is released now, while a drain still waits for the handler.
            drop(run.hand_over());
            let handler = pin!(inner.call(Request::from_parts(head, body)));
            return outliving_caller(&engine.tracker, handler).await.map(unprotected);
        };

        telemetry::outcome(run.claim.id(), Outcome::Executed);
        head.extensions.insert(run.begin(key, number));
        let failure = 'failed: {
            let (mut head, body) = {
                // A service may panic before it has made its future.
                run.owe(Some(engine.policy.failed()));
                let handler = pin!(inner.call(Request::from_parts(head, body)));
                run.owe(Some(Ending::Abandon));
                let handler = pin!(AssertUnwindSafe(handler).catch_unwind());
                match outliving_caller(&engine.tracker, handler).await {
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

fn unprotected<B: Body>(mut response: Response<B>) -> Response<ResponseBody<B>> {
    let _ = response
        .headers_mut()
        .try_insert(IDEMPOTENCY_UNPROTECTED, HeaderValue::from_static("true"));
    response.extensions_mut().insert(Outcome::Unprotected);
    response.map(ResponseBody::unread)
}
