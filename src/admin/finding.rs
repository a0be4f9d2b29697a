use std::fmt;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use serde::{Serialize, de::IgnoredAny};

use super::error::AdminError;
use crate::{
    encryption::RecordCipher,
    engine::{MAX_STEP_NAME_BYTES, MAX_STEP_VALUE_BYTES},
    format::{Progress, Step, StepState},
    response::is_framing,
    store::{Change, Record, StoredResponse, StoredSteps},
};

/// What really happened in a run that lapsed, for [`Admin::resolve`](super::Admin::resolve).
///
/// "No effect" is safe to say only once the run's process is dead. One that is merely paused may
/// yet have its effect.
#[must_use]
pub struct Finding(Kind);

enum Kind {
    Response(Box<Response<Bytes>>, HeaderMap),
    NoEffect,
    StepValue(String, serde_json::Result<Vec<u8>>),
    StepNoEffect(String),
}

impl Finding {
    /// The request took effect, and its retries get `response`. For a [`Runner`](crate::Runner), the
    /// result is the JSON body of a 200.
    pub fn response(response: Response<impl Into<Bytes>>) -> Self {
        Self::response_with_trailers(response, HeaderMap::new())
    }

    /// As [`response`](Self::response), for a protocol that needs trailers, such as gRPC.
    pub fn response_with_trailers(
        response: Response<impl Into<Bytes>>,
        trailers: HeaderMap,
    ) -> Self {
        Self(Kind::Response(Box::new(response.map(Into::into)), trailers))
    }

    /// The request had no effect, so its key is freed. It does not fit a record that has steps, other than
    /// its input.
    pub fn no_effect() -> Self {
        Self(Kind::NoEffect)
    }

    /// The step succeeded with `value`, and the retry goes on to the next.
    ///
    /// It fits the last step, if that is unknown or its value could not be kept. If the handler saves its
    /// [input](crate::Attempt::input), it also fits the next step, such as one that
    /// [failed](super::Admin::failed_step). `value` must read back as the type that the handler expects. If it
    /// does not, resolve the step again.
    pub fn step_value(name: impl Into<String>, value: &(impl Serialize + ?Sized)) -> Self {
        Self(Kind::StepValue(name.into(), serde_json::to_vec(value)))
    }

    /// The step that is unknown or next had no effect, so the retry runs it again.
    pub fn step_no_effect(name: impl Into<String>) -> Self {
        Self(Kind::StepNoEffect(name.into()))
    }

    pub(super) fn is_response(&self) -> bool {
        matches!(self.0, Kind::Response(..))
    }

    /// A response takes the place of the steps even if they are damaged.
    pub(super) fn into_change(
        self,
        record: &Record,
        cipher: RecordCipher<'_>,
    ) -> Result<Change, AdminError> {
        let progress = cipher.read_steps(record.steps());
        let label = progress.as_ref().ok().and_then(|progress| progress.label.clone());
        let steps = match self.0 {
            Kind::Response(response, trailers) => {
                let mut stored = encode(record, *response, &trailers)?;
                cipher.encrypt_response(&mut stored)?;
                return Ok(Change::Finish(stored));
            }
            Kind::NoEffect => {
                let progress = progress?;
                let is_only_input = progress.steps.len() == 1 && progress.input().is_some();
                return match (progress.steps.last(), failed_step(&progress)) {
                    (None, _) => Ok(Change::Forget),
                    _ if is_only_input => Ok(Change::Forget),
                    (Some(Step { name, state: StepState::Done(_), .. }), None) => invalid(format!(
                        "the step {name:?} has had its effect, and none is in doubt: a retry goes on from there"
                    )),
                    (_, Some(name)) | (Some(Step { name, .. }), _) => {
                        invalid(format!("the step to resolve is {name:?}"))
                    }
                };
            }
            Kind::StepValue(name, json) => {
                let json = json.or_else(|_| invalid("the value cannot be put in JSON"))?;
                supply(progress?, &name, json)?
            }
            Kind::StepNoEffect(name) => {
                let mut progress = progress?;
                if take_open(&mut progress, &name)? == Some(StepState::DoneWithoutValue) {
                    return invalid(format!(
                        "the step {name:?} has succeeded, and lacks only its value"
                    ));
                }
                progress.steps
            }
        };
        // Without its note, the record is new to a reconciler.
        let steps = StoredSteps::encode(label.as_deref(), &steps, None);
        Ok(Change::Steps(cipher.encrypt_steps(steps)?))
    }
}

fn encode(
    record: &Record,
    response: Response<Bytes>,
    trailers: &HeaderMap,
) -> Result<StoredResponse, AdminError> {
    let (head, body) = response.into_parts();
    let is_result =
        || head.status.is_success() && serde_json::from_slice::<IgnoredAny>(&body).is_ok();
    if head.status.is_informational() {
        return invalid("a response with a status below 200 cannot be replayed");
    }
    if record.fingerprint().is_of_runner() && !is_result() {
        return invalid("the record is a runner's, so it takes status 200 and its result as JSON");
    }
    let is_kept = |(name, _): &(&HeaderName, &HeaderValue)| !is_framing(name.as_str());
    let (headers, trailers) =
        (head.headers.iter().filter(is_kept), trailers.iter().filter(is_kept));
    let is_failure = head.status.as_u16() >= 400;
    Ok(StoredResponse::encode(head.status, is_failure, headers, trailers, &body.into()))
}

fn supply(mut progress: Progress, name: &str, json: Vec<u8>) -> Result<Vec<Step>, AdminError> {
    take_open(&mut progress, name)?;
    let mut steps = progress.steps;
    steps.push(Step { is_resolved: true, ..Step::new(name, StepState::Done(json)) });
    if steps.iter().map(Step::value_len).sum::<usize>() > MAX_STEP_VALUE_BYTES {
        return invalid(format!(
            "a record's steps hold {MAX_STEP_VALUE_BYTES} bytes of values at most"
        ));
    }
    Ok(steps)
}

fn failed_step(progress: &Progress) -> Option<&String> {
    progress.note.as_ref()?.failed_step.as_ref()
}

/// Leaves the steps that come before the one with this name, if it may be resolved. Returns its state,
/// unless it is the next step, which has none.
fn take_open(progress: &mut Progress, name: &str) -> Result<Option<StepState>, AdminError> {
    let (failed, has_input) = (failed_step(progress).cloned(), progress.input().is_some());
    let steps = &mut progress.steps;
    // A value of an operator's can be corrected, until an attempt has gone on from it.
    let is_open = |step: &mut Step| match step.state {
        StepState::Done(_) => {
            step.is_resolved && failed.is_none() && (step.name == name || progress.note.is_none())
        }
        _ => true,
    };
    match (steps.pop_if(is_open), failed) {
        (Some(step), _) if step.name == name => Ok(Some(step.state)),
        (None, Some(failed)) if failed == name => Ok(None),
        (Some(Step { name: open, .. }), _) | (None, Some(open)) => {
            invalid(format!("the step to resolve is {open:?}, not {name:?}"))
        }
        _ if steps.iter().any(|step| step.name == name) => {
            invalid(format!("the step {name:?} has succeeded, and has its value"))
        }
        // After a crash nothing names the next step.
        _ if has_input && (1..=MAX_STEP_NAME_BYTES).contains(&name.len()) => Ok(None),
        _ => invalid(format!("the record has no step {name:?}")),
    }
}

fn invalid<T>(reason: impl Into<String>) -> Result<T, AdminError> {
    Err(AdminError::Invalid(reason.into()))
}

impl fmt::Debug for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Finding").finish_non_exhaustive()
    }
}
