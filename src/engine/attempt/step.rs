//! The step that a handler is in.

use serde::de::DeserializeOwned;

use super::{
    handle::Attempt,
    state::Commit,
    step_writes::{save, save_in_background},
};
use crate::{
    engine::types::{Misuse, StepRefusal, telemetry},
    format::{INPUT, StepState, json},
};

/// However it ends, what it has noted reaches the store.
pub(crate) struct OpenStep<'a> {
    attempt: &'a Attempt,
    name: &'a str,
    /// Where the value comes from, in the words of the metric.
    source: &'static str,
}

impl<'a> OpenStep<'a> {
    /// Enters a step that is stored only once it has succeeded. It counts as an effect from the start.
    pub(crate) async fn enter(attempt: &'a Attempt, name: &'a str) -> Result<Self, StepRefusal> {
        attempt.state().steps.note_effect();
        telemetry::step_entered(attempt.record_id(), name, false);
        Self::open(attempt, name).await
    }

    /// Enters a step whose note in the log says whether it may have had an effect.
    pub(crate) async fn enter_noted(
        attempt: &'a Attempt,
        name: &'a str,
    ) -> Result<Self, StepRefusal> {
        Self::open(attempt, name).await.inspect_err(|why| {
            // Code that does not fit its steps must not free the key.
            if !matches!(why, StepRefusal::Unsaved) {
                attempt.state().steps.note_effect();
            }
        })
    }

    /// Enters the step that holds the input, which is no effect.
    pub(crate) async fn enter_input(attempt: &'a Attempt) -> Result<Self, StepRefusal> {
        attempt.state().steps.take_input().map_err(StepRefusal::Misuse)?;
        telemetry::step_entered(attempt.record_id(), INPUT, false);
        Self::open(attempt, INPUT).await
    }

    /// Enters a `step_once`. If it is due, has the store note its start and returns `true`: call the
    /// closure at once then.
    ///
    /// A stall that keeps the closure from being called leaves no trace, not even a marked effect.
    pub(crate) async fn enter_once(
        attempt: &'a Attempt,
        name: &'a str,
    ) -> Result<(Self, bool), StepRefusal> {
        telemetry::step_entered(attempt.record_id(), name, true);
        let step = Self::enter_noted(attempt, name).await?;
        if !step.is_due()? {
            return Ok((step, false));
        }
        let guard = attempt.engine().releases.forbid_takeover(*attempt.record_id());
        attempt.state().steps.note_start(name, guard);
        save(attempt).await?;
        // The process may have been paused since the store's answer, or the attempt have ended.
        let mut state = attempt.state();
        if state.is_lease_lost() || !state.steps.use_start() {
            return Err(StepRefusal::ClaimLost);
        }
        Ok((step, true))
    }

    async fn open(attempt: &'a Attempt, name: &'a str) -> Result<Self, StepRefusal> {
        if attempt.state().commit() != Commit::None {
            return Err(StepRefusal::Misuse(Misuse::AfterCommit));
        }
        if !(attempt.is_protected() || attempt.is_keyless()) || !attempt.state().is_open() {
            return Err(StepRefusal::NoClaim);
        }
        attempt.engine().store.untimed().check_steps().map_err(StepRefusal::unsupported)?;
        attempt.state().steps.enter(name).map_err(StepRefusal::Misuse)?;
        attempt.engine().note_step();
        let step = Self { attempt, name, source: "replayed" };
        // Steps that are joined must overlap, and be refused, also where the store never waits.
        tokio::task::yield_now().await;
        // An earlier try at this step may have left a write behind.
        save(attempt).await?;
        Ok(step)
    }

    /// Whether the step is yet to run. If so, it must not while another attempt may be running.
    pub(crate) fn is_due(&self) -> Result<bool, StepRefusal> {
        let is_due = self.attempt.state().steps.current().is_none();
        if is_due && self.attempt.is_lease_lost() {
            Err(StepRefusal::ClaimLost)
        } else {
            Ok(is_due)
        }
    }

    /// Stores the step's success. `json` is `None` if its value has none.
    pub(crate) async fn keep(&mut self, json: Option<Vec<u8>>) -> Result<(), StepRefusal> {
        self.source = "executed";
        {
            let steps = &mut self.attempt.state().steps;
            let state = steps.done(json);
            steps.set(self.name, Some(state));
        }
        save(self.attempt).await
    }

    /// Stores the value of a step that lacks one.
    pub(crate) async fn supply(&mut self, json: Option<Vec<u8>>) -> Result<(), StepRefusal> {
        let has_value =
            self.attempt.state().steps.current().map(|state| matches!(state, StepState::Done(_)));
        match has_value {
            Some(true) => Ok(()),
            Some(false) => self.keep(json).await.inspect(|()| self.source = "supplied"),
            None => Err(StepRefusal::Misuse(Misuse::NotUnknown)),
        }
    }

    /// Takes back the start of a step that is known to have had no effect.
    pub(crate) async fn clear(self) -> Result<(), StepRefusal> {
        let guard = self.attempt.engine().releases.forbid_takeover(*self.attempt.record_id());
        {
            let steps = &mut self.attempt.state().steps;
            match steps.current() {
                Some(StepState::Started) => steps.clear_start(guard),
                Some(_) => return Err(StepRefusal::Misuse(Misuse::NotUnknown)),
                None => {}
            }
        }
        save(self.attempt).await?;
        self.attempt.state().steps.clear_refused(self.name);
        telemetry::step(self.attempt.record_id(), self.name, "cleared");
        Ok(())
    }

    /// The value, as the store has it. So every attempt sees the same.
    pub(crate) fn value<T: DeserializeOwned>(self) -> Result<T, StepRefusal> {
        let state = self.attempt.state().steps.current().cloned();
        let value = match state {
            Some(StepState::Done(value)) => json::decode(&value),
            Some(StepState::Started) => return Err(StepRefusal::Unknown),
            Some(StepState::DoneWithoutValue) => return Err(StepRefusal::ValueNotKept),
            None => return Err(StepRefusal::Unsaved),
        };
        let value = value.map_err(|problem| StepRefusal::Misuse(Misuse::Undecodable(problem)))?;
        self.attempt.state().steps.pass(self.name);
        telemetry::step(self.attempt.record_id(), self.name, self.source);
        Ok(value)
    }
}

/// A step whose write is part of the handler's own transaction.
#[cfg(any(feature = "postgres-core", feature = "sqlite"))]
impl OpenStep<'_> {
    /// The write for the handler to make.
    pub(crate) fn propose(
        attempt: &Attempt,
        name: &str,
        json: Option<Vec<u8>>,
    ) -> crate::store::StepWrite {
        use crate::store::{StepWrite, StoredSteps};
        let (number, steps) = attempt.state().steps.propose(name, json);
        match attempt.cipher().encrypt_steps(steps) {
            Ok(steps) => StepWrite::new(attempt.number(), number, steps),
            Err(error) => {
                telemetry::store_error(attempt.record_id(), "save_steps", &error);
                // No record is at attempt 0, so this fails and takes its transaction with it.
                StepWrite::new(0, number, StoredSteps::encode(None, [], None))
            }
        }
    }

    /// Asks the store whether the transaction was committed.
    pub(crate) async fn confirm(&mut self) -> Result<bool, StepRefusal> {
        let (store, claim) = (&self.attempt.engine().store, self.attempt.claim());
        let record =
            self.attempt.store().lookup(claim.id()).await.map_err(|_| StepRefusal::Unsaved)?;
        // A lookup does not say whose record it found. A claim that is lost never comes back, so if
        // it holds now, it held then.
        let renewal = store.renew(claim).await.map_err(|_| StepRefusal::Unsaved)?;
        let Some(record) = record.filter(|_| renewal.applied()) else {
            self.attempt.note_lost();
            return Err(StepRefusal::ClaimLost);
        };
        let stored = self.attempt.cipher().read_steps(record.steps());
        let stored = stored.map_err(|_| StepRefusal::Unsaved)?;
        self.source = "executed";
        Ok(self.attempt.state().steps.adopt(self.name, stored.steps))
    }
}

impl Drop for OpenStep<'_> {
    fn drop(&mut self) {
        let is_saved = self.attempt.state().steps.leave();
        if !is_saved {
            save_in_background(self.attempt);
        }
    }
}
