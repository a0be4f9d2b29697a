//! Refusals that are made inside a handler, where the layer's settings are out of reach.
//!
//! They start in the default form with a mark, and the layer renders them again on their way out.
//! Putting the settings on every request instead would make one without a key allocate.

use bytes::Bytes;
use http::{
    HeaderValue, Response, StatusCode,
    header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE},
    response::Parts,
};
use http_body::Body;

use super::rules::Rules;
use crate::{
    engine::Attempt,
    header::X_SHOULD_RETRY,
    profile::{Rejection, grpc},
    response::ResponseBody,
};

/// Marks the answer to a handler that takes an `Attempt` and has none.
#[derive(Clone, Copy)]
pub(super) struct NoAttempt {
    pub(super) is_grpc: bool,
}

/// Marks a response that stands for the [`Rejection`] in its extensions.
#[derive(Clone, Copy)]
pub(super) struct Provisional;

pub(super) fn not_covered() -> Response<Bytes> {
    let fault = "The handler takes an `Attempt`, but no idempotency layer covers the request.";
    let mut response = Response::new(Bytes::from_static(fault.as_bytes()));
    *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}

/// For a request that passed through.
pub(super) fn revise_passed<B: Body>(
    rules: &Rules,
    has_key: bool,
    mut response: Response<B>,
) -> Response<ResponseBody<B>> {
    let extensions = response.extensions_mut();
    let revised = if let Some(NoAttempt { is_grpc }) = extensions.remove() {
        let key_missing = || Rejection::bad_request(rules.reader.keys.missing());
        if has_key { not_covered() } else { rules.renderer.reject(key_missing(), is_grpc) }
    } else if let Some(rejection) =
        extensions.remove::<Provisional>().and_then(|_| extensions.remove())
    {
        // That of a job, or of a keyless attempt's step.
        rules.renderer.reject(rejection, false)
    } else {
        return response.map(ResponseBody::unread);
    };
    let (mut head, _) = response.into_parts();
    let body = replace(&mut head, revised);
    Response::from_parts(head, ResponseBody::whole(body, None))
}

/// For a request that ran under a claim. Returns the rejection's own status, and the new body.
pub(super) fn revise_covered(
    rules: &Rules,
    attempt: &Attempt,
    is_grpc: bool,
    head: &mut Parts,
) -> Option<(StatusCode, Bytes)> {
    if head.extensions.remove::<Provisional>().is_none() {
        advise_on_refused_step(rules, attempt, head);
        return None;
    }
    let rejection = head.extensions.remove::<Rejection>()?.of_record(attempt.record_id());
    Some((rejection.status(), replace(head, rules.renderer.reject(rejection.reported(), is_grpc))))
}

/// An application's own error type may have swallowed a step's rejection.
fn advise_on_refused_step(rules: &Rules, attempt: &Attempt, head: &mut Parts) {
    let refused = attempt.state().steps.refused();
    if let Some((name, why)) = refused
        && grpc::http_status(&head.headers).unwrap_or(head.status).as_u16() >= 400
    {
        let rejection = Rejection::of_step(&name, why).of_record(attempt.record_id()).reported();
        rules.renderer.advise(&mut head.headers, &rejection);
    }
}

/// Keeps what the middleware in between has added.
fn replace(head: &mut Parts, revised: Response<Bytes>) -> Bytes {
    let (revised, body) = revised.into_parts();
    for name in [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, X_SHOULD_RETRY] {
        head.headers.remove(name);
    }
    head.extensions.remove::<Rejection>();
    head.status = revised.status;
    head.headers.extend(revised.headers);
    head.extensions.extend(revised.extensions);
    body
}
