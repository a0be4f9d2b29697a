//! What the settings and the handler say of a response.

use std::sync::Arc;

use http::{HeaderMap, StatusCode, response::Parts};

use super::{filter::HeaderFilter, recording::Recording};
use crate::{
    engine::{Exit, Facts, OnFailure, Verdict, decide},
    header::{GRPC_RETRY_PUSHBACK_MS, STRIPE_SHOULD_RETRY, X_SHOULD_RETRY},
    profile::{Rejection, RejectionKind},
};

pub(crate) type StatusFn = Arc<dyn Fn(StatusCode) -> bool + Send + Sync>;

pub(crate) struct RecordPolicy {
    pub(crate) is_recorded: Option<StatusFn>,
    pub(crate) filter: HeaderFilter,
    pub(crate) max_bytes: usize,
}

impl RecordPolicy {
    /// Whether retries get a response with this status, if the handler has no say.
    pub(crate) fn replays(&self, status: StatusCode, on_failure: OnFailure) -> bool {
        decide(self.exit_by_status(status), on_failure, Facts::default()) == Verdict::Record
    }

    /// For gRPC, `status` is what `grpc-status` stands for.
    pub(super) fn exit(&self, status: StatusCode, head: &Parts) -> Exit {
        // A handler may have made a success of a sub-request's rejection.
        let is_failure = status.as_u16() >= 400;
        let rejection = is_failure.then(|| head.extensions.get::<Rejection>()).flatten();
        let is_retryable =
            || rejection.is_some_and(Rejection::should_retry) || asks_for_retry(&head.headers);
        match (head.extensions.get(), rejection) {
            (Some(Recording::Keep | Recording::Withhold), _) => Exit::Keep,
            _ if is_failure && is_retryable() => {
                Exit::TryAgain { is_server_error: status.is_server_error() }
            }
            (Some(Recording::Release), _) => Exit::Release,
            // Nothing ran, and the key must work once the server is mended.
            (None, Some(it)) if it.kind() == RejectionKind::LayerConflict => Exit::Release,
            (None, _) => self.exit_by_status(status),
        }
    }

    /// For a gRPC reply that says only at its end how it went.
    pub(super) fn exit_by_trailers(&self, status: StatusCode, trailers: &HeaderMap) -> Exit {
        match status.as_u16() >= 400 && asks_for_retry(trailers) {
            true => Exit::TryAgain { is_server_error: status.is_server_error() },
            false => self.exit_by_status(status),
        }
    }

    fn exit_by_status(&self, status: StatusCode) -> Exit {
        let is_recorded = self.is_recorded.as_ref().map_or(status.is_success(), |it| it(status));
        Exit::Response { status: status.as_u16(), is_recorded }
    }
}

/// Whether a failure's headers or trailers tell its caller to send the same request again. They may
/// be a rejection's that became a gRPC `Status`, or a provider's that the handler passes on.
fn asks_for_retry(fields: &HeaderMap) -> bool {
    let says_true =
        |name| fields.get(name).is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"true"));
    let wait = fields.get(GRPC_RETRY_PUSHBACK_MS).map(|millis| millis.as_bytes());
    says_true(X_SHOULD_RETRY)
        || says_true(STRIPE_SHOULD_RETRY)
        || wait.is_some_and(|millis| millis.first().is_some_and(u8::is_ascii_digit))
}
