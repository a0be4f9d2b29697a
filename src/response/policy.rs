//! What the settings and the handler say of a response.

use std::sync::Arc;

use http::{HeaderMap, StatusCode, response::Parts};

use super::{filter::HeaderFilter, recording::Recording};
use crate::{
    engine::{Exit, Facts, OnFailure, Verdict, decide},
    profile::{Rejection, RejectionKind, grpc},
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
        let asks_for_retry = || {
            rejection.is_some_and(Rejection::should_retry) || grpc::asks_for_retry(&head.headers)
        };
        match (head.extensions.get(), rejection) {
            (Some(Recording::Keep | Recording::Withhold), _) => Exit::Keep,
            _ if is_failure && asks_for_retry() => {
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
        match status.as_u16() >= 400 && grpc::asks_for_retry(trailers) {
            true => Exit::TryAgain { is_server_error: status.is_server_error() },
            false => self.exit_by_status(status),
        }
    }

    fn exit_by_status(&self, status: StatusCode) -> Exit {
        let is_recorded = self.is_recorded.as_ref().map_or(status.is_success(), |it| it(status));
        Exit::Response { status: status.as_u16(), is_recorded }
    }
}
