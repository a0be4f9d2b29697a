//! The guard that sees to it that every granted claim ends, whatever becomes of the work.

use std::panic::resume_unwind;

use tokio::runtime::Handle;
use tracing::Instrument;

use super::{
    attempt::Attempt,
    caller::Caller,
    handler::{Failure, Handler},
    lease::Renewal,
    options::OnFailure,
    settle,
    state::{Ending, State},
    telemetry::{self, Lapse},
};
use crate::format::Marker;

/// One attempt's work. If it is dropped before it has ended, a task makes its last write.
pub(crate) struct Run {
    attempt: Attempt,
    state: State,
    renewal: Option<Renewal>,
    caller: Caller,
}

impl Run {
    #[inline]
    pub(super) fn start(attempt: Attempt, caller: Caller) -> Self {
        let state = if attempt.is_protected() { State::Working } else { State::Ended };
        Self { renewal: attempt.start_renewal(), attempt, state, caller }
    }

    #[inline]
    pub(crate) fn attempt(&self) -> &Attempt {
        &self.attempt
    }

    /// Moves the run to a value that a task can own.
    pub(crate) fn hand_over(&mut self) -> Self {
        let (attempt, caller) = (self.attempt.clone(), self.caller.clone());
        Self { attempt, state: self.state.hand_over(), renewal: self.renewal.take(), caller }
    }

    /// Calls the handler. Give its failure, now or later, to [`fail`](Self::fail).
    #[inline]
    pub(crate) fn call<F, E>(&self, handler: impl FnOnce() -> F) -> Result<Handler<F>, Failure<E>> {
        Handler::start(self.attempt.engine(), handler)
    }

    /// Ends the run, and passes the error or the panic on.
    pub(crate) async fn fail<E>(mut self, failure: Failure<E>) -> E {
        let ending =
            match (Ending::after_error(self.attempt.engine().settings.on_failure), &failure) {
                _ if self.attempt.has_unresolved_step() => Ending::Lapse(Lapse::Failure),
                // Moving the work to a task may have caused it, as when a task-local is gone.
                (Ending::Release, Failure::Panic(_)) if self.caller.has_left() => {
                    Ending::Lapse(Lapse::DetachedPanic)
                }
                (ending, _) => ending,
            };
        self.end(ending).await;
        drop(self);
        match failure {
            Failure::Error(error) => error,
            Failure::Panic(panic) => resume_unwind(panic),
        }
    }

    /// For an [unconfirmed](Attempt::is_unconfirmed) attempt whose handler has returned. Returns
    /// whether its commit is in the store. If not, the run is ended and its result is void.
    pub(crate) async fn confirm(&mut self) -> bool {
        if settle::finds_commit(&self.attempt).await {
            self.attempt.note_committed();
            return true;
        }
        // Neither write touches a finished record, so the commit may still come.
        let lapses = matches!(self.attempt.engine().settings.on_failure, OnFailure::Lapse);
        self.end(if lapses { Ending::Lapse(Lapse::Failure) } else { Ending::Release }).await;
        false
    }

    /// From here on the key is used up, by `marker` if nothing better is recorded.
    #[inline]
    pub(crate) fn start_recording(&mut self, marker: Marker) {
        self.state.start_recording(marker);
    }

    /// Makes one try at the last write. If that fails, the drop keeps trying.
    pub(crate) async fn end(&mut self, mut ending: Ending) {
        self.attempt.note_ending();
        // What this attempt or an earlier one has done must not be forgotten.
        if matches!(ending, Ending::Release) && self.attempt.may_have_acted() {
            ending = Ending::Lapse(Lapse::Failure);
        }
        let Some(ending) = self.state.end(ending) else { return };
        if let Ending::Lapse(cause) = ending
            && !self.attempt.is_committed()
        {
            telemetry::lapse(self.attempt.record_id(), *cause);
        }
        if settle::try_once(&self.attempt, ending).await {
            self.state.written();
        }
    }

    #[cold]
    fn end_in_background(&mut self, mut ending: Ending) {
        let attempt = self.attempt.clone();
        if matches!(ending, Ending::Lapse(Lapse::CutOff)) {
            telemetry::lapse(attempt.record_id(), Lapse::CutOff);
            attempt.note_lost();
        }
        // Without a lease nothing else would ever end the claim, so this cannot wait for a task
        // that a closing runtime would never run.
        if !attempt.engine().store.has_leases() && settle::try_at_once(&attempt, &mut ending) {
            return;
        }
        let Ok(runtime) = Handle::try_current() else {
            return telemetry::gave_up(attempt.record_id());
        };
        let held = (self.renewal.take(), self.caller.clone(), attempt.count_detached());
        let task = async move {
            let _held = held;
            settle::try_until_deadline(&attempt, ending).await;
        };
        runtime.spawn(task.in_current_span());
    }
}

impl Drop for Run {
    #[inline]
    fn drop(&mut self) {
        if matches!(self.state, State::HandedOver) {
            return;
        }
        self.attempt.note_ending();
        if let Some(ending) = self.state.stop()
            && !self.attempt.is_committed()
        {
            self.end_in_background(ending);
        }
    }
}
