//! Our types as axum's extractors, responses and response parts.

use std::convert::Infallible;

use axum::{
    extract::{FromRequestParts, OptionalFromRequestParts},
    response::{IntoResponse, IntoResponseParts, Response, ResponseParts},
};
use http::request::Parts;

use super::provisional::{NoAttempt, Provisional, not_covered};
use crate::{
    engine::Attempt,
    header::{IDEMPOTENCY_KEY, KEY_HEADERS},
    profile::{Rejection, Renderer},
    request::{ContentType, KeyAbsence, RequestError},
    response::Recording,
    steps::StepError,
};

/// This makes the key mandatory: a request without one is refused with `key_missing`, in the
/// layer's form. Take `Option<Attempt>` where a key is optional.
///
/// A keyed request that no layer covers gets 500.
///
/// ```
/// use axum::{Router, http::StatusCode, response::IntoResponse, routing::post};
/// use tower_idempotency::{Attempt, Recording};
///
/// async fn create_token(attempt: Attempt) -> impl IntoResponse {
///     tracing::info!(id = %attempt.record_id(), "issuing a token");
///     (StatusCode::CREATED, Recording::Withhold, "a secret")
/// }
///
/// let router: Router = Router::new().route("/tokens", post(create_token));
/// ```
impl<S: Sync> FromRequestParts<S> for Attempt {
    type Rejection = Response;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Response> {
        head.extensions.get().cloned().ok_or_else(|| {
            let is_grpc = ContentType::of(&head.headers).is_grpc();
            let mut response = if report_uncovered_key(head) {
                not_covered()
            } else {
                let rejection = Rejection::bad_request(RequestError::KeyMissing(
                    KeyAbsence::NoHeader(IDEMPOTENCY_KEY),
                ));
                // Reported here, since a layer with default settings does not look at the answer.
                Renderer::default().reject(rejection.reported(), is_grpc)
            };
            response.extensions_mut().insert(NoAttempt { is_grpc });
            response.map(Into::into)
        })
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Attempt {
    type Rejection = Infallible;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Option<Self>, Infallible> {
        let attempt = head.extensions.get().cloned();
        // Some clients put a key on every request, and no profile covers a GET.
        if attempt.is_none() && !head.method.is_safe() {
            report_uncovered_key(head);
        }
        Ok(attempt)
    }
}

/// For a request without an attempt. Returns whether it has a key, which then protects nothing.
fn report_uncovered_key(head: &Parts) -> bool {
    let has_key = KEY_HEADERS.iter().any(|name| head.headers.contains_key(name));
    if has_key {
        tracing::error!("a handler takes an `Attempt`, but no layer has covered its request");
    }
    has_key
}

impl IntoResponseParts for Recording {
    type Error = Infallible;

    fn into_response_parts(self, mut parts: ResponseParts) -> Result<ResponseParts, Infallible> {
        parts.extensions_mut().insert(self);
        Ok(parts)
    }
}

impl IntoResponse for Recording {
    fn into_response(self) -> Response {
        (self, ()).into_response()
    }
}

/// The layer puts it in its own form on the way out.
impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        let mut response = Renderer::default().reject(self, false);
        response.extensions_mut().insert(Provisional);
        response.map(Into::into)
    }
}

impl<E: IntoResponse> IntoResponse for StepError<E> {
    fn into_response(self) -> Response {
        match self {
            Self::Failed(error) => error.into_response(),
            Self::Rejected(rejection) => rejection.into_response(),
        }
    }
}
