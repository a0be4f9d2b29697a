use tracing::Instrument;

use crate::{
    engine::{Attempt, StepRefusal, telemetry},
    profile::Rejection,
};

/// Why a [step](Attempt::step) has no value. After it, only the same step may be entered again.
///
/// With the `axum` feature it is a response wherever `E` is one, and with `tonic` a `Status`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StepError<E> {
    /// The step ran, and returned this error. Match on it to reach it: it is not the `source`.
    // Not `transparent`, which needs `E: Error`, and so would keep `?` from taking a boxed error.
    #[error("{0}")]
    Failed(E),
    /// The step could not run, or its value is not to be had.
    ///
    /// | Kind | Means |
    /// |---|---|
    /// | `outcome_unknown` | a [`step_once`](Attempt::step_once) was started, and never reported a success |
    /// | `response_not_stored` | the step succeeded, but its value could not be kept |
    /// | `store_unavailable` | the store did not take the write, or the run has no claim |
    /// | `in_flight` | another attempt may have taken over |
    /// | `step_invalid` | the steps do not fit the stored ones or a limit, or the store keeps none |
    #[error(transparent)]
    Rejected(#[from] Rejection),
}

impl<E> StepError<E> {
    /// Whether the step was started before and may have taken effect. A handler that can find out
    /// calls [`supply_step`](Attempt::supply_step) or [`clear_step`](Attempt::clear_step).
    pub fn is_outcome_unknown(&self) -> bool {
        matches!(self, Self::Rejected(rejection) if rejection.kind() == crate::profile::RejectionKind::OutcomeUnknown)
    }
}

/// A [`StepError`] before it is put in words.
pub(crate) enum NoValue<E> {
    Failed(E),
    Refused(StepRefusal),
}

impl<E> From<StepRefusal> for NoValue<E> {
    fn from(refusal: StepRefusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Runs a step in its span. A refusal is noted on the attempt, since `?` may lose it on the way out.
pub(crate) async fn report<T, E>(
    attempt: &Attempt,
    name: &str,
    step: impl Future<Output = Result<T, NoValue<E>>>,
) -> Result<T, StepError<E>> {
    step.instrument(tracing::info_span!("step", step = name)).await.map_err(|stop| match stop {
        NoValue::Failed(error) => {
            telemetry::step(attempt.record_id(), name, "failed");
            StepError::Failed(error)
        }
        NoValue::Refused(refusal) => {
            attempt.state().steps.note_refused(name, refusal.clone());
            let mut rejection = Rejection::of_step(name, refusal);
            if !attempt.is_keyless() {
                rejection = rejection.of_record(attempt.record_id());
            }
            telemetry::step_refused(
                attempt.record_id(),
                name,
                rejection.kind().code(),
                rejection.detail(),
            );
            StepError::Rejected(rejection)
        }
    })
}
