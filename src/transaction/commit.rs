//! Writes the record in the handler's own transaction.

use std::error::Error;

use http::Response;
use http_body::Body;

use super::error::{CommitError, explain};
use crate::{
    engine::Attempt,
    layer::Rules,
    response::{ResponseBody, capture_for_commit},
    store::{NotCommitted, StoredResponse},
};

/// The record that is about to be written, and the response to send once it is committed.
pub(super) async fn prepare<B>(
    attempt: &Attempt,
    response: Response<B>,
) -> Result<(StoredResponse, Response<ResponseBody<B>>), CommitError>
where
    B: Body,
    B::Error: Into<Box<dyn Error + Send + Sync>>,
{
    let rules = Rules::of(attempt).ok_or(CommitError::RunnerAttempt)?;
    if !attempt.is_protected() || !attempt.engine().has_shared_store() {
        return Err(CommitError::ClaimLost);
    }
    let (head, body) = response.into_parts();
    let captured = capture_for_commit(attempt, &rules.policy, &head, body).await;
    let (mut record, body) = captured.map_err(|error| CommitError::Body(error.into()))?;
    attempt.cipher().encrypt_response(&mut record)?;
    attempt.state().begin_commit();
    attempt.state().rare().committed_bytes = record.as_bytes().len();
    Ok((record, Response::from_parts(head, body)))
}

/// A keyless attempt has no record, so its response goes out as it is.
pub(super) async fn keyless<B: Body>(
    attempt: &Attempt,
    response: Response<B>,
    commit: impl Future<Output = Result<(), NotCommitted>>,
) -> Result<Response<ResponseBody<B>>, CommitError> {
    attempt.state().begin_commit();
    commit.await.map_err(|why| explain(attempt, why))?;
    Ok(response.map(ResponseBody::unread))
}
