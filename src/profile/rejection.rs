use std::{borrow::Cow, time::Duration};

use http::{HeaderValue, StatusCode};

use crate::{
    request::RequestError,
    store::{StoreError, StoreErrorKind},
};

/// Why the layer answered in the handler's place. It is in the extensions of that response.
///
/// ```
/// use tower_idempotency::{Rejection, RejectionKind};
///
/// fn is_in_flight<B>(response: &http::Response<B>) -> bool {
///     let rejection = response.extensions().get::<Rejection>();
///     rejection.is_some_and(|rejection| rejection.kind() == RejectionKind::InFlight)
/// }
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {detail}", kind.code())]
pub struct Rejection {
    kind: RejectionKind,
    pub(super) status: StatusCode,
    detail: Cow<'static, str>,
    original_status: Option<StatusCode>,
    location: Option<HeaderValue>,
}

/// The kinds of [`Rejection`], with their default statuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RejectionKind {
    /// 400: a key is required.
    KeyMissing,
    /// 400: the key is empty, too long or malformed, or there are two.
    KeyInvalid,
    /// 400: no workspace was found.
    WorkspaceMissing,
    /// 400: the request body broke off.
    RequestUnreadable,
    /// 413: the request body is over the limit.
    RequestTooLarge,
    /// 409: the key was used for another endpoint or payload.
    KeyReused,
    /// 409: the first request is still running.
    InFlight,
    /// 410: the first request used up the key, but its response was not kept.
    ResponseNotStored,
    /// 412: the first request failed, and used up the key.
    OriginalFailed,
    /// 412: the first run vanished.
    OutcomeUnknown,
    /// 500: two different layers cover the request.
    LayerConflict,
    /// 503: the store is down, slow, full or unreadable.
    StoreUnavailable,
    /// 503: there is too much work without a caller, or the layer is draining.
    Overloaded,
}

impl RejectionKind {
    /// The stable name that callers see, such as `key_reused`.
    pub fn code(self) -> &'static str {
        self.code_and_status().0
    }

    fn code_and_status(self) -> (&'static str, StatusCode) {
        match self {
            Self::KeyMissing => ("key_missing", StatusCode::BAD_REQUEST),
            Self::KeyInvalid => ("key_invalid", StatusCode::BAD_REQUEST),
            Self::WorkspaceMissing => ("workspace_missing", StatusCode::BAD_REQUEST),
            Self::RequestUnreadable => ("request_unreadable", StatusCode::BAD_REQUEST),
            Self::RequestTooLarge => ("request_too_large", StatusCode::PAYLOAD_TOO_LARGE),
            Self::KeyReused => ("key_reused", StatusCode::CONFLICT),
            Self::InFlight => ("in_flight", StatusCode::CONFLICT),
            Self::ResponseNotStored => ("response_not_stored", StatusCode::GONE),
            Self::OriginalFailed => ("original_failed", StatusCode::PRECONDITION_FAILED),
            Self::OutcomeUnknown => ("outcome_unknown", StatusCode::PRECONDITION_FAILED),
            Self::LayerConflict => ("layer_conflict", StatusCode::INTERNAL_SERVER_ERROR),
            Self::StoreUnavailable => ("store_unavailable", StatusCode::SERVICE_UNAVAILABLE),
            Self::Overloaded => ("overloaded", StatusCode::SERVICE_UNAVAILABLE),
        }
    }
}

impl Rejection {
    /// Which rejection this is.
    pub fn kind(&self) -> RejectionKind {
        self.kind
    }

    /// The status that the profile gives this kind.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The cause and the cure, for the caller to read. It never quotes the request.
    pub fn detail(&self) -> &str {
        &self.detail
    }

    /// Whether sending the same request again can help.
    pub fn should_retry(&self) -> bool {
        self.kind == RejectionKind::RequestUnreadable || self.retry_after().is_some()
    }

    /// How long to wait before that.
    pub fn retry_after(&self) -> Option<Duration> {
        use RejectionKind::{InFlight, Overloaded, StoreUnavailable};
        matches!(self.kind, InFlight | StoreUnavailable | Overloaded)
            .then_some(Duration::from_secs(1))
    }

    /// The status of the response that was not stored.
    pub fn original_status(&self) -> Option<StatusCode> {
        self.original_status
    }

    /// The `Location` of the response that was not stored.
    pub fn original_location(&self) -> Option<&HeaderValue> {
        self.location.as_ref()
    }

    fn new(kind: RejectionKind, detail: impl Into<Cow<'static, str>>) -> Self {
        let status = kind.code_and_status().1;
        Self { kind, status, detail: detail.into(), original_status: None, location: None }
    }

    pub(crate) fn bad_request(error: RequestError) -> Self {
        use RejectionKind::*;
        match error {
            RequestError::KeyMissing(name) => Self::new(
                KeyMissing,
                format!(
                    "This request needs an idempotency key. Send one, such as a UUID, in the {name} header."
                ),
            ),
            RequestError::KeyInvalid(cause) => Self::new(KeyInvalid, cause.to_string()),
            RequestError::WorkspaceMissing => Self::new(
                WorkspaceMissing,
                "The idempotency key belongs to no workspace. Send the request with your credentials.",
            ),
            RequestError::Unreadable => Self::new(
                RequestUnreadable,
                "The request body broke off, and nothing ran. Send the request again.",
            ),
            RequestError::TooLarge(limit) => {
                let limit = limit.map(|limit| format!(" of {limit} bytes")).unwrap_or_default();
                Self::new(
                    RequestTooLarge,
                    format!("The request body is over the limit{limit}. Send a smaller one."),
                )
            }
        }
    }

    pub(crate) fn other_endpoint() -> Self {
        Self::new(
            RejectionKind::KeyReused,
            "This idempotency key was used for another endpoint (method, path, query or media type). \
             Use a new key for a new request.",
        )
    }

    pub(crate) fn other_payload() -> Self {
        Self::new(
            RejectionKind::KeyReused,
            "This idempotency key was used with another payload. \
             Repeat the first request exactly, or use a new key for a new request.",
        )
    }

    pub(crate) fn in_flight() -> Self {
        Self::new(
            RejectionKind::InFlight,
            "The first request with this idempotency key is still running. Retry shortly to get its response.",
        )
    }

    pub(crate) fn not_stored(status: StatusCode, location: Option<HeaderValue>) -> Self {
        let detail = format!(
            "The first request with this idempotency key ran and was answered with status {}, \
             but its response was not stored. Fetch the result instead of sending it again.",
            status.as_u16()
        );
        Self {
            original_status: Some(status),
            location,
            ..Self::new(RejectionKind::ResponseNotStored, detail)
        }
    }

    pub(crate) fn original_failed() -> Self {
        Self::new(
            RejectionKind::OriginalFailed,
            "The first request with this idempotency key failed. Use a new key to try again.",
        )
    }

    pub(crate) fn outcome_unknown() -> Self {
        Self::new(
            RejectionKind::OutcomeUnknown,
            "The first request with this idempotency key was interrupted, and may have taken effect. \
             Check whether it did before you use a new key.",
        )
    }

    pub(crate) fn layer_conflict() -> Self {
        Self::new(
            RejectionKind::LayerConflict,
            "Two different idempotency layers cover this route. The server must use clones of one, \
             or keep their routes apart.",
        )
    }

    pub(crate) fn store_unavailable(error: &StoreError) -> Self {
        let cause = match error.kind() {
            StoreErrorKind::Full => "is full",
            StoreErrorKind::Unreadable => "holds an unreadable record for this key",
            StoreErrorKind::Unavailable | StoreErrorKind::Misconfigured => "is unavailable",
        };
        Self::new(
            RejectionKind::StoreUnavailable,
            format!(
                "The idempotency store {cause}, so this request did not run. Retry later with the same key."
            ),
        )
    }

    pub(crate) fn lapsed_before_start() -> Self {
        Self::new(
            RejectionKind::StoreUnavailable,
            "The idempotency store's answer came too late, so this request did not run. Retry with the same key.",
        )
    }

    #[cfg(all(feature = "axum", feature = "postgres"))]
    pub(crate) fn commit_failed() -> Self {
        Self::new(
            RejectionKind::StoreUnavailable,
            "The request's transaction did not report a commit. Retry with the same key.",
        )
    }

    pub(crate) fn draining() -> Self {
        Self::new(
            RejectionKind::Overloaded,
            "The server is shutting down, so this request did not run. Retry with the same key.",
        )
    }

    pub(crate) fn too_much_detached() -> Self {
        Self::new(
            RejectionKind::Overloaded,
            "The server is finishing too many requests whose callers left, so this one did not run. \
             Retry later with the same key.",
        )
    }
}
