//! The guard that sees to it that every granted claim ends, whatever becomes of the work.
//!
//! ```text
//!           call           start_recording            decide           write
//! Granted -------> Working ---------------> Recording -----> Writing ---------> Ended
//!                     |                                        ^
//!                     +---------------- decide ----------------+
//! ```

use std::panic::resume_unwind;

use futures_util::TryFutureExt;
use tokio::{runtime::Handle, time::Instant};
use tracing::Instrument;

use super::{
    handler::{Failure, Handler, Supervisor},
    last_write::{self, LastWrite},
};
use crate::{
    engine::{
        attempt::{Attempt, Commit},
        detach::Caller,
        host::Engine,
        shared::{Renewal, Reservation},
        types::{Exit, Verdict, telemetry},
    },
    format::{Marker, StoredResponse},
    store::RecordState,
};

/// One attempt's work. If it is dropped before it has ended, a task makes its last write.
pub(crate) struct Run {
    attempt: Attempt,
    state: State,
    renewal: Option<Renewal>,
    caller: Caller,
}

enum State {
    /// The handler has not been called.
    Granted,
    /// The handler is at work, and what it has done is unknown.
    Working,
    /// The handler has a result that uses up the key. The marker stands in until it is read.
    Recording(Marker),
    /// The last write is known, and the store has not answered it.
    Writing(LastWrite),
    /// There is nothing left to write. A run without a claim starts here.
    Ended,
    /// Another value carries the run on.
    HandedOver,
}

impl Run {
    /// `claimed_at` is when the lease began, if there is one.
    pub(crate) fn start(attempt: Attempt, caller: Caller, claimed_at: Option<Instant>) -> Self {
        let state = if attempt.is_protected() { State::Granted } else { State::Ended };
        Self {
            renewal: claimed_at.and_then(|at| attempt.start_renewal(at)),
            attempt,
            state,
            caller,
        }
    }

    pub(crate) fn attempt(&self) -> &Attempt {
        &self.attempt
    }

    /// Moves the run to a value that a task can own.
    pub(crate) fn hand_over(&mut self) -> Self {
        let (attempt, caller) = (self.attempt.clone(), self.caller.clone());
        let state = std::mem::replace(&mut self.state, State::HandedOver);
        Self { attempt, state, renewal: self.renewal.take(), caller }
    }

    /// Calls the handler. If that fails, the run ends, and the error or the panic is passed on.
    pub(crate) fn call<T, E, F: Future<Output = Result<T, E>>>(
        &mut self,
        handler: impl FnOnce() -> F,
    ) -> impl Future<Output = Result<T, E>> {
        if matches!(self.state, State::Granted) {
            self.state = State::Working;
        }
        Handler::start(self, handler).or_else(|(failure, run)| Box::pin(run.fail(failure)))
    }

    async fn fail<T, E>(mut self, failure: Failure<E>) -> Result<T, E> {
        let is_detached_panic = matches!(failure, Failure::Panic(_)) && self.caller.has_left();
        self.decide_without_result(if is_detached_panic {
            Exit::DetachedPanic
        } else {
            Exit::Error
        });
        self.write().await;
        drop(self);
        match failure {
            Failure::Error(error) => Err(error),
            Failure::Panic(panic) => resume_unwind(panic),
        }
    }

    /// For a handler that has returned with its commit unconfirmed. Returns whether that is in the
    /// store. If not, its result is void, and only the [write](Self::write) is left.
    pub(crate) async fn confirm(&mut self) -> bool {
        let is_committed = is_committed(&self.attempt).await;
        if is_committed {
            self.attempt.state().finish_commit();
        } else {
            // The commit may still land. That is safe, since no last write touches a finished record.
            self.decide_without_result(Exit::TryAgain { is_server_error: true });
        }
        is_committed
    }

    /// Ends a run whose handler will not be called. If the store does not answer, the drop sees to it.
    pub(crate) async fn cancel(&mut self) {
        let (store, claim) = (self.attempt.store(), self.attempt.claim());
        if matches!(self.state, State::Granted) && store.release(claim).await.is_ok() {
            self.state = State::Ended;
        }
    }

    /// From here on the key is used up, by `marker` if nothing better is recorded.
    pub(crate) fn start_recording(&mut self, marker: Marker) {
        if matches!(self.state, State::Working) {
            self.state = State::Recording(marker);
        }
    }

    fn decide_without_result(&mut self, exit: Exit) {
        self.decide(exit, |_| (StoredResponse::failed(), Reservation::default()));
    }

    /// Settles what the last write is. `record` is called if that is the result.
    pub(crate) fn decide(
        &mut self,
        exit: Exit,
        record: impl FnOnce(&Attempt) -> (StoredResponse, Reservation),
    ) {
        let attempt = &self.attempt;
        let mut state = attempt.state();
        if state.commit() == Commit::Done || !attempt.is_protected() {
            state.close();
            drop(state);
            if attempt.is_protected() {
                attempt.count_saved(0);
            }
            self.state = State::Ended;
            return;
        }
        let verdict = attempt.verdict(&state, exit);
        state.end(verdict);
        drop(state);
        let write = match verdict {
            Verdict::Record => {
                let (record, memory) = record(attempt);
                LastWrite::Complete(record, memory)
            }
            Verdict::Fail => LastWrite::marker(StoredResponse::failed()),
            Verdict::Lapse(cause) => {
                telemetry::lapse(attempt.record_id(), cause);
                LastWrite::Abandon
            }
            Verdict::Free => LastWrite::Release,
        };
        match &write {
            LastWrite::Complete(record, _) => attempt.count_saved(record.as_bytes().len()),
            LastWrite::Abandon => attempt.count_saved(0),
            LastWrite::Release => {}
        }
        self.state = State::Writing(write);
    }

    /// Whether it has been decided that the claim lapses. Ask before the write.
    pub(crate) fn is_lapsing(&self) -> bool {
        matches!(self.state, State::Writing(LastWrite::Abandon))
    }

    /// Makes one try at the last write. If that fails, the drop keeps trying.
    pub(crate) async fn write(&mut self) {
        if let State::Writing(write) = &mut self.state
            && last_write::try_once(&self.attempt, write).await
        {
            self.state = State::Ended;
        }
    }

    /// Nothing has run under the claim, so its release is retried for as long as the record could last.
    fn release_unused(&self) {
        let attempt = &self.attempt;
        attempt.state().end(Verdict::Free);
        attempt.engine().release_unused(attempt.claim(), Instant::now(), attempt.workspace());
    }

    #[cold]
    fn end_in_background(&mut self) {
        match &self.state {
            State::Granted => return self.release_unused(),
            State::Writing(LastWrite::Release) if self.attempt.state().steps.has_withdrawn() => {
                return self.release_unused();
            }
            State::Working => {
                self.decide_without_result(Exit::CutOff);
                if self.attempt.state().commit() != Commit::Done {
                    self.attempt.note_lost();
                }
            }
            State::Recording(marker) => {
                let marker = marker.encode();
                self.decide(Exit::Keep, |_| (marker, Reservation::default()));
            }
            State::Writing(_) | State::Ended | State::HandedOver => {}
        }
        let State::Writing(mut write) = std::mem::replace(&mut self.state, State::Ended) else {
            return;
        };
        let attempt = self.attempt.clone();
        // Without a lease nothing else would ever end the claim, so this cannot wait for a task
        // that a closing runtime would never run.
        if !attempt.engine().store.has_leases && last_write::try_at_once(&attempt, &mut write) {
            return;
        }
        let Ok(runtime) = Handle::try_current() else {
            return telemetry::gave_up(attempt.record_id());
        };
        let held = (self.renewal.take(), self.caller.clone(), attempt.count_detached());
        let task = async move {
            let _held = held;
            last_write::try_until_deadline(&attempt, write).await;
        };
        runtime.spawn(task.in_current_span());
    }
}

/// Looks in the store for the record that the handler's own transaction was to write.
async fn is_committed(attempt: &Attempt) -> bool {
    let (store, claim) = (attempt.store(), attempt.claim());
    let Ok(Some(record)) = store.lookup(claim.id()).await else { return false };
    let RecordState::Finished(found) = record.state() else { return false };
    // Another attempt may have stored the same bytes. Completing a finished record changes nothing,
    // but the receipt says whether we are its owner.
    attempt.state().commit() == Commit::of(found)
        && store.complete(claim, found).await.is_ok_and(|receipt| receipt.applied())
}

impl Supervisor for Run {
    fn before_poll(&self) -> &Engine {
        // Work whose caller has left moves to a task, which polls it at once.
        if self.caller.has_left() {
            self.attempt.state().note_caller_left();
        }
        self.attempt.engine()
    }

    fn hand_over(&mut self) -> Self {
        self.hand_over()
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        match self.state {
            State::HandedOver => {}
            State::Ended => self.attempt.state().close(),
            _ => self.end_in_background(),
        }
    }
}
