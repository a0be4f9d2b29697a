//! Runs the handler under a claim, and records its response.

use std::future::poll_fn;

use futures_util::future::BoxFuture;
use http::{HeaderValue, Request, Response, request::Parts, response};
use http_body::Body;
use http_body_util::Full;
use tower_service::Service;

use super::{future::Served, provisional::revise_covered, rules::Rules};
use crate::{
    engine::{Misuse, Outcome, Provenance, Run, StepRefusal},
    header::IDEMPOTENCY_UNPROTECTED,
    profile::Rejection,
    request::Wire,
    response::{Recording, ResponseBody, capture},
};

pub(super) fn execute<S, ReqBody, ResBody>(
    rules: &Rules,
    mut run: Run,
    mut inner: S,
    is_ready: bool,
    mut head: Parts,
    body: ReqBody,
) -> BoxFuture<'_, Served<ResBody, S::Error>>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>> + Send + 'static,
    S::Future: Send,
    S::Error: Send,
    ReqBody: Send + 'static,
    ResBody: Body<Error: Send> + Send + 'static,
{
    let wire = Wire::of(&head);
    let outer = head.extensions.insert(run.attempt().for_request());
    let is_claimed_further_out = outer.is_some_and(|it| {
        it.provenance() == Provenance::Original && it.key() == run.attempt().key()
    });
    let request = Request::from_parts(head, body);
    Box::pin(async move {
        if !is_ready && let Err(error) = poll_fn(|cx| inner.poll_ready(cx)).await {
            Box::pin(run.cancel()).await;
            return Err(error);
        }
        let (mut head, body) = run.call(|| inner.call(request)).await?.into_parts();
        let body = conclude(rules, &mut run, &mut head, body, wire).await;
        if !is_claimed_further_out {
            // If this was a sub-request, its parent may return the response as its own.
            head.extensions.remove::<Recording>();
        }
        Ok(Response::from_parts(head, body))
    })
}

/// Ends a run whose handler has answered, and returns the body to send.
#[expect(clippy::manual_async_fn, reason = "an `async fn` holds its arguments twice")]
pub(super) fn conclude<B>(
    rules: &Rules,
    run: &mut Run,
    head: &mut response::Parts,
    body: B,
    wire: Wire,
) -> impl Future<Output = ResponseBody<B>>
where
    B: Body<Error: Send> + Send + 'static,
{
    async move {
        if run.attempt().state().commit().is_unconfirmed()
            && let Err(why) = Box::pin(confirm(run)).await
        {
            let body;
            (*head, body) = rules.reject(why, wire.is_grpc).into_parts();
            return body;
        }
        let body = if let Some((status, text)) =
            revise_covered(rules, run.attempt(), wire.is_grpc, head)
        {
            let wire = Wire { rejected_with: Some(status), ..wire };
            Box::pin(capture(run, &rules.policy, head, Full::new(text.clone()), wire)).await;
            ResponseBody::whole(text, None)
        } else {
            capture(run, &rules.policy, head, body, wire).await
        };
        head.extensions.insert(*run.attempt().record_id());
        if run.attempt().is_protected() {
            head.extensions.insert(Outcome::Executed);
        } else {
            head.extensions.insert(Outcome::Unprotected);
            let _ =
                head.headers.try_insert(IDEMPOTENCY_UNPROTECTED, HeaderValue::from_static("true"));
        }
        body
    }
}

/// Ends a run whose commit is not in the store. The error asks for a retry, unless every retry would
/// stop at the same step.
async fn confirm(run: &mut Run) -> Result<(), Rejection> {
    if run.confirm().await {
        return Ok(());
    }
    let is_lapsing = run.is_lapsing();
    run.write().await;
    let refused = run.attempt().state().steps.refused();
    let rejection = match refused {
        Some((name, why @ StepRefusal::Misuse(Misuse::AfterCommit))) => {
            Rejection::of_step(&name, why)
        }
        _ => Rejection::commit_failed(),
    };
    Err(rejection.of_record(run.attempt().record_id()).unfinished_if(is_lapsing))
}
