//! Our types as axum's extractors, responses and response parts.

use std::convert::Infallible;

use axum::{
    extract::{FromRequestParts, OptionalFromRequestParts},
    response::{IntoResponse, IntoResponseParts, Response, ResponseParts},
};
use http::{StatusCode, request::Parts};

use crate::{
    Attempt, Recording, Rejection,
    header::{IDEMPOTENCY_KEY, IDEMPOTENT_REPLAYED, X_IDEMPOTENCY_KEY},
    profile::{Dialect, Renderer, grpc},
    request::{ContentType, RequestError},
};

/// This makes the key mandatory: a request without one is refused with `key_missing`, in the
/// default profile's form. Take `Option<Attempt>` where a key is optional, and use
/// [`require_key`](crate::IdempotencyLayerBuilder::require_key) to refuse in another form.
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
            if [IDEMPOTENCY_KEY, X_IDEMPOTENCY_KEY]
                .iter()
                .any(|name| head.headers.contains_key(name))
            {
                let fault =
                    "The handler takes an `Attempt`, but no idempotency layer covers the request.";
                tracing::error!("{fault}");
                return (StatusCode::INTERNAL_SERVER_ERROR, fault).into_response();
            }
            let rejection = Rejection::bad_request(RequestError::KeyMissing(IDEMPOTENCY_KEY));
            render(rejection, grpc::is_grpc(ContentType::of(&head.headers)))
        })
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Attempt {
    type Rejection = Infallible;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(head.extensions.get().cloned())
    }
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

/// The key is freed whatever the profile says of failures: either nothing was committed, or the
/// record was too, and a finished record is never released.
#[cfg(feature = "postgres")]
impl IntoResponse for crate::CommitError {
    fn into_response(self) -> Response {
        tracing::warn!(error = %self, "a handler's commit failed");
        let rejection = match self {
            Self::ClaimLost => Rejection::in_flight(),
            Self::Body(_) | Self::Store(_) => Rejection::commit_failed(),
        };
        (Recording::Release, render(rejection, false)).into_response()
    }
}

fn render(rejection: Rejection, is_grpc: bool) -> Response {
    let renderer =
        Renderer { dialect: Dialect::Default, custom: None, replay_marker: IDEMPOTENT_REPLAYED };
    renderer.reject(rejection, is_grpc).map(Into::into)
}
