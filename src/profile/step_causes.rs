//! The rejection for each reason why a step has no value.

use super::rejection::{Rejection, RejectionKind::*};
use crate::engine::{MAX_STEP_NAME_BYTES, MAX_STEP_VALUE_BYTES, MAX_STEPS, Misuse, StepRefusal};

impl Rejection {
    pub(crate) fn of_step(name: &str, refusal: StepRefusal) -> Self {
        let (kind, problem) = match refusal {
            StepRefusal::NoClaim => {
                (StoreUnavailable, "needs a claim, and this run holds none. Retry with the same key".into())
            }
            StepRefusal::ClaimLost => {
                (InFlight, "has stopped, because another attempt may be running. Retry with the same key".into())
            }
            StepRefusal::Unsaved => (StoreUnavailable, "could not be stored. Retry with the same key".into()),
            StepRefusal::Unknown => (
                OutcomeUnknown,
                "was started and may have taken effect. Check whether it did before you use a new key".into(),
            ),
            StepRefusal::ValueNotKept => (
                ResponseNotStored,
                format!(
                    "succeeded, but its value was not kept. It must read back from JSON, and fit in the \
                     store and in {MAX_STEP_VALUE_BYTES} bytes with those of the other steps"
                ),
            ),
            StepRefusal::InputTooLarge => {
                (RequestTooLarge, format!("holds {MAX_STEP_VALUE_BYTES} bytes of JSON at most. Nothing was done"))
            }
            StepRefusal::Unsupported(error) => (StepInvalid, format!("did not run, because {error}")),
            StepRefusal::Misuse(misuse) => (StepInvalid, describe(misuse)),
        };
        let name: String = name.chars().take(MAX_STEP_NAME_BYTES).collect();
        Self::new(kind, format!("The step {name:?} {problem}."))
    }
}

fn describe(misuse: Misuse) -> String {
    match misuse {
        Misuse::BadName => format!("needs a name of 1 to {MAX_STEP_NAME_BYTES} bytes"),
        Misuse::TooMany => {
            format!("is past the limit of {MAX_STEPS} steps, or was tried too often")
        }
        Misuse::Overlaps(other) => format!("began inside {other:?}, but steps run one at a time"),
        Misuse::AfterFailureOf(other) => {
            format!("cannot follow {other:?}, which has not succeeded")
        }
        Misuse::AfterCommit => "comes after the commit of the response, which must be last".into(),
        Misuse::Repeated => "is done already, and each step needs a name of its own".into(),
        Misuse::InPlaceOf(stored) => format!("stands where an earlier attempt took {stored:?}"),
        Misuse::Undecodable(problem) => {
            format!("has a value that does not fit the code: {problem}")
        }
        Misuse::InputNotFirst => "must be the first, and taken once".into(),
        Misuse::InputNotJson => "needs a value that reads back from JSON".into(),
        Misuse::NotUnknown => "cannot be reconciled, because its outcome is not unknown".into(),
    }
}
