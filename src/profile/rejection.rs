use std::{borrow::Cow, fmt, time::Duration};

use http::{HeaderValue, StatusCode};

use crate::{engine::telemetry, format::RecordId};

/// Why the layer answered in the handler's place. It is in the extensions of that response. A
/// [`Runner`](crate::Runner) returns it in its error.
///
/// ```
/// use tower_idempotency::{Rejection, RejectionKind};
///
/// fn is_in_flight<B>(response: &http::Response<B>) -> bool {
///     let rejection = response.extensions().get::<Rejection>();
///     rejection.is_some_and(|rejection| rejection.kind() == RejectionKind::InFlight)
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Rejection {
    pub(super) kind: RejectionKind,
    pub(super) status: StatusCode,
    pub(super) detail: Cow<'static, str>,
    pub(super) original_status: Option<StatusCode>,
    pub(super) location: Option<HeaderValue>,
    pub(super) record_id: Option<RecordId>,
    /// The key is bound to a request whose claim has lapsed.
    pub(super) is_unfinished: bool,
    pub(super) is_reported: bool,
    pub(super) wait_secs: u8,
}

/// The kinds of [`Rejection`], with their default statuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RejectionKind {
    /// 400: a key is required.
    KeyMissing,
    /// 400: the key is empty, too long or malformed, or there are two.
    KeyInvalid,
    /// 400: no workspace was found. 500 where that is the server's fault.
    WorkspaceMissing,
    /// 400: the request body broke off or stalled.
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
    /// 412: the first run may have taken effect, and may not be taken over.
    OutcomeUnknown,
    /// 500: two different layers cover the request.
    LayerConflict,
    /// 503: the store is down, slow, full or unreadable.
    StoreUnavailable,
    /// 503: the store is past its capacity, too much work has no caller, the memory budget is used up,
    /// or the layer is draining.
    Overloaded,
    /// 500: the handler's steps do not fit the stored ones or a limit, or the store keeps none.
    StepInvalid,
    /// 429: the workspace has saved as much as
    /// [`max_workspace_bytes`](crate::IdempotencyLayerBuilder::max_workspace_bytes) allows.
    WorkspaceFull,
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
            Self::StepInvalid => ("step_invalid", StatusCode::INTERNAL_SERVER_ERROR),
            Self::WorkspaceFull => ("workspace_full", StatusCode::TOO_MANY_REQUESTS),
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
        use RejectionKind::{InFlight, Overloaded, StoreUnavailable, WorkspaceFull};
        matches!(self.kind, InFlight | StoreUnavailable | Overloaded | WorkspaceFull)
            .then_some(Duration::from_secs(self.wait_secs.into()))
    }

    /// The status of the response that was not stored.
    pub fn original_status(&self) -> Option<StatusCode> {
        self.original_status
    }

    /// The `Location` of the response that was not stored.
    pub fn original_location(&self) -> Option<&HeaderValue> {
        self.location.as_ref()
    }

    /// The record that the request belongs to, unless it was refused before that was known.
    ///
    /// The caller gets it in the `Idempotency-Record-Id` header, so that a customer's report leads
    /// to the record.
    pub fn record_id(&self) -> Option<&RecordId> {
        self.record_id.as_ref()
    }

    /// An id that is already there stays: it may be that of a run inside the handler.
    pub(crate) fn of_record(self, id: &RecordId) -> Self {
        Self { record_id: self.record_id.or(Some(*id)), ..self }
    }

    pub(crate) fn unfinished_if(self, is_unfinished: bool) -> Self {
        Self { is_unfinished, ..self }
    }

    /// Counts and logs it as it goes to a caller, unless it is a job's that a handler passes on.
    pub(crate) fn reported(self) -> Self {
        if !self.is_reported {
            let needs_a_person = self.kind == RejectionKind::OutcomeUnknown;
            telemetry::rejection(self.record_id(), self.kind.code(), needs_a_person);
        }
        Self { is_reported: true, ..self }
    }

    pub(super) fn new(kind: RejectionKind, detail: impl Into<Cow<'static, str>>) -> Self {
        let status = kind.code_and_status().1;
        let (original_status, location, record_id, is_unfinished, is_reported) = Default::default();
        Self {
            kind,
            status,
            detail: detail.into(),
            original_status,
            location,
            record_id,
            is_unfinished,
            is_reported,
            wait_secs: 1,
        }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kind.code(), self.detail)?;
        self.record_id.map_or(Ok(()), |id| write!(f, " (record {id})"))
    }
}

impl std::error::Error for Rejection {}
