//! The rejection for each cause, in the words that callers read.

use http::{HeaderValue, StatusCode};

use super::rejection::{Rejection, RejectionKind};
use crate::{
    box_error::BoxError,
    engine::{Refusal, telemetry},
    request::{KeyAbsence, RequestError},
    store::{RecordId, StoreError, StoreErrorKind},
};

impl Rejection {
    pub(crate) fn bad_request(error: RequestError) -> Self {
        use RejectionKind::*;
        match error {
            RequestError::KeyMissing(KeyAbsence::NoHeader(name)) => Self::new(
                KeyMissing,
                format!(
                    "This request needs an idempotency key. Send one, such as a UUID, in the {name} header."
                ),
            ),
            RequestError::KeyMissing(KeyAbsence::NoId) => Self::new(
                KeyMissing,
                "This request needs an id to serve as its idempotency key, and none was found in its body or headers.",
            ),
            RequestError::KeyMissing(KeyAbsence::ByteOrderMark) => Self::new(
                KeyMissing,
                "No id was found to serve as this request's idempotency key. Its body starts with a \
                 byte-order mark: send JSON as UTF-8, without one.",
            ),
            RequestError::KeyMissing(KeyAbsence::NotJson { line, column }) => Self::new(
                KeyMissing,
                format!(
                    "No id was found to serve as this request's idempotency key. Its body is not valid JSON: \
                     see line {line}, column {column}."
                ),
            ),
            RequestError::KeyUnexpected(expected) => {
                Self::new(KeyInvalid, format!("The idempotency key must be {expected}."))
            }
            RequestError::WorkspaceMisconfigured => Self {
                status: StatusCode::INTERNAL_SERVER_ERROR,
                ..Self::new(
                    WorkspaceMissing,
                    "The server could not tell whose idempotency key this is, so nothing ran. \
                     Its set-up is at fault, and its log says how.",
                )
            },
            RequestError::KeyInvalid(cause) => Self::new(KeyInvalid, cause.to_string()),
            RequestError::WorkspaceMissing => Self::new(
                WorkspaceMissing,
                "The idempotency key belongs to no workspace. The request lacks credentials, or the server did not find them.",
            ),
            RequestError::Unreadable => Self::new(
                RequestUnreadable,
                "The request body broke off, and nothing ran. Send the request again.",
            ),
            RequestError::Stalled => Self::new(
                RequestUnreadable,
                "The request body made no progress for a minute, and nothing ran. Send the request again.",
            ),
            RequestError::NoMemory => Self::no_memory(),
            RequestError::TooLarge(limit) => {
                let limit = limit.map(|limit| format!(" of {limit} bytes")).unwrap_or_default();
                Self::new(
                    RequestTooLarge,
                    format!("The request body is over the limit{limit}. Send a smaller one."),
                )
            }
        }
    }

    pub(crate) fn refused(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Mismatch { is_other_endpoint, has_lapsed } => {
                Self::key_reused(is_other_endpoint, has_lapsed)
            }
            Refusal::InFlight => Self::in_flight(),
            Refusal::OutcomeUnknown => Self::outcome_unknown(),
            Refusal::Store(error) => Self::store_unavailable(error.kind()),
            Refusal::NotAsked(kind) => Self::store_unavailable(kind),
            Refusal::LapsedBeforeStart => Self::lapsed_before_start(),
            Refusal::BeingReleased => Self::new(
                RejectionKind::StoreUnavailable,
                "The idempotency store is recovering from a stall, so this request did not run. Retry with the same key.",
            ),
            Refusal::Draining => Self::draining(),
            Refusal::TooMuchDetached => Self::too_much_detached(),
            Refusal::Changed => Self::new(
                RejectionKind::InFlight,
                "The record is no longer lapsed as it was seen, so it was not resumed. Look at it again.",
            ),
            Refusal::CannotResume(error) => Self::new(
                RejectionKind::StoreUnavailable,
                format!("The record was not resumed, because {error}."),
            ),
            Refusal::WorkspaceFull(wait) => Self {
                // Clients ignore a longer wait, or give up at it.
                wait_secs: wait.as_secs_f64().ceil().clamp(1.0, 60.0) as u8,
                ..Self::new(
                    RejectionKind::WorkspaceFull,
                    "This account has as many saved responses as it may, so this request did not run. \
                     Retry later with the same key.",
                )
            },
            Refusal::StoreOverloaded => Self::new(
                RejectionKind::Overloaded,
                "The idempotency store has more work than it can do in time, so this request did not run. \
                 Retry later with the same key.",
            ),
        }
    }

    fn key_reused(is_other_endpoint: bool, is_unfinished: bool) -> Self {
        let used = match is_other_endpoint {
            true => "for another endpoint (method, path, query or media type)",
            false => "with another payload",
        };
        let cure = match (is_unfinished, is_other_endpoint) {
            (true, _) => {
                "That request did not finish, and may have taken effect. \
                 Repeat it exactly, or find out what it did before you use a new key."
            }
            (false, true) => "Use a new key for a new request.",
            (false, false) => {
                "Repeat the first request exactly, or use a new key for a new request."
            }
        };
        let detail = format!("This idempotency key was used {used}. {cure}");
        Self::new(RejectionKind::KeyReused, detail).unfinished_if(is_unfinished)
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

    pub(crate) fn result_not_stored() -> Self {
        Self::new(
            RejectionKind::ResponseNotStored,
            "The first run with this idempotency key succeeded, but its result was not stored.",
        )
    }

    pub(crate) fn result_of_other_type(problem: &str) -> Self {
        Self::new(
            RejectionKind::ResponseNotStored,
            format!(
                "The first run with this idempotency key succeeded, but {problem}. \
                 The result's type has changed since, or another job uses the same key."
            ),
        )
    }

    pub(crate) fn encoding_not_accepted(status: StatusCode) -> Self {
        let detail = "The first request with this idempotency key ran, but its reply is compressed in \
            a way that this request does not accept. Send the first request's grpc-accept-encoding.";
        Self {
            original_status: Some(status),
            ..Self::new(RejectionKind::ResponseNotStored, detail)
        }
    }

    pub(crate) fn original_failed() -> Self {
        Self::new(
            RejectionKind::OriginalFailed,
            "The first request with this idempotency key failed. Use a new key to try again.",
        )
    }

    fn outcome_unknown() -> Self {
        Self::new(
            RejectionKind::OutcomeUnknown,
            "The first request with this idempotency key did not finish, and may have taken effect. \
             Check whether it did before you use a new key.",
        )
    }

    /// `owner` completes "The record is not".
    pub(crate) fn not_resumable_by(owner: &str) -> Self {
        Self::new(
            RejectionKind::KeyReused,
            format!("The record is not {owner}, so it was not resumed."),
        )
    }

    pub(crate) fn layer_conflict() -> Self {
        Self::new(
            RejectionKind::LayerConflict,
            "Two different idempotency layers cover this route. The server must use clones of one, \
             or keep their routes apart.",
        )
    }

    pub(crate) fn unreadable_record(id: &RecordId, cause: impl Into<BoxError>) -> Self {
        let error = StoreError::new(StoreErrorKind::Unreadable, cause);
        telemetry::store_error(id, "claim", &error);
        Self::store_unavailable(error.kind())
    }

    fn store_unavailable(kind: StoreErrorKind) -> Self {
        let cause = match kind {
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

    fn lapsed_before_start() -> Self {
        Self::new(
            RejectionKind::StoreUnavailable,
            "The idempotency store's answer came too late, so this request did not run. Retry with the same key.",
        )
    }

    pub(crate) fn commit_failed() -> Self {
        Self::new(
            RejectionKind::StoreUnavailable,
            "The request's transaction did not report a commit. Retry with the same key.",
        )
    }

    fn draining() -> Self {
        Self::new(
            RejectionKind::Overloaded,
            "The server is shutting down, so this request did not run. Retry with the same key.",
        )
    }

    pub(crate) fn no_memory() -> Self {
        Self::new(
            RejectionKind::Overloaded,
            "The server has no memory to spare for a body of this size, so this request did not run. \
             Retry later with the same key.",
        )
    }

    fn too_much_detached() -> Self {
        Self::new(
            RejectionKind::Overloaded,
            "The server is finishing too many requests whose callers left, so this one did not run. \
             Retry later with the same key.",
        )
    }
}
