//! One attempt's copy of its record's steps, and the rules on which step may come next.

use std::{
    ops::{Deref, DerefMut},
    sync::LazyLock,
    time::Duration,
};

use crate::{
    engine::{
        shared::NoTakeover,
        types::{Misuse, StepRefusal},
    },
    format::{INPUT, Label, Note, Progress, Step, StepState, StoredSteps},
    store::StepWrite,
};

pub(crate) const MAX_STEPS: usize = 256;
pub(crate) const MAX_STEP_NAME_BYTES: usize = 100;
pub(crate) const MAX_STEP_VALUE_BYTES: usize = 1 << 20;

/// A [`StepLog`] that is made by its first change, since most attempts take no steps.
pub(crate) struct LazyStepLog(Option<Box<StepLog>>);

#[derive(Default)]
pub(crate) struct StepLog {
    /// It is written again with the steps.
    label: Option<Box<Label>>,
    note: Option<Box<Note>>,
    steps: Vec<Step>,
    input: Input,
    /// How many of them earlier attempts had finished.
    inherited: usize,
    /// Whether this attempt has entered a step that may act without leaving a note here.
    has_unnoted_effect: bool,
    /// How many of them the handler has passed in this attempt.
    passed: usize,
    position: Position,
    /// The number of this attempt's latest write, and of the latest that the store has answered.
    written: u32,
    saved: u32,
    start: Start,
    /// A step that was refused, until it succeeds after all.
    refused: Option<(String, StepRefusal)>,
}

/// Whether the first step is the handler's input. That is no effect, and only such a record gets a note.
#[derive(Clone, Copy, Default, PartialEq)]
enum Input {
    #[default]
    None,
    /// The handler has called `input`.
    Taken,
    /// A reconciler has passed it to its closure, which may read it again or go on to the next step.
    Handed,
}

#[derive(Default)]
enum Position {
    #[default]
    Between,
    Inside(String),
    /// This step failed or was dropped, and no other may be entered.
    StoppedAt(String),
}

/// What has become of the note that a `step_once` has started.
///
/// The note reaches the store before the closure is called. If the closure is then not called, the
/// note must be removed, or the step would be unknown although it never ran. Until then no retry on
/// this instance may take the record over.
#[derive(Default)]
enum Start {
    /// There is none, or its closure has been called.
    #[default]
    Settled,
    /// It is on its way to the store, and its closure has not been called.
    Unused(NoTakeover),
    /// Its closure will not be called or had no effect, but the store may still hold the note.
    Withdrawn(#[expect(dead_code, reason = "held for its drop")] NoTakeover),
}

impl LazyStepLog {
    pub(super) fn resuming(Progress { label, steps, note }: Progress) -> Self {
        let has_any = label.is_some() || !steps.is_empty();
        let inherited =
            steps.iter().filter(|step| matches!(step.state, StepState::Done(_))).count();
        Self(
            has_any
                .then(|| Box::new(StepLog { label, note, steps, inherited, ..StepLog::default() })),
        )
    }
}

impl Deref for LazyStepLog {
    type Target = StepLog;

    fn deref(&self) -> &StepLog {
        static EMPTY: LazyLock<StepLog> = LazyLock::new(StepLog::default);
        self.0.as_deref().unwrap_or(&EMPTY)
    }
}

impl DerefMut for LazyStepLog {
    fn deref_mut(&mut self) -> &mut StepLog {
        self.0.get_or_insert_default()
    }
}

impl StepLog {
    /// Gives a record that has none a label, with the next write.
    pub(crate) fn add_label(&mut self, label: Box<Label>) {
        (self.label, self.written) = (Some(label), self.written + 1);
    }

    /// With the next step, the label tells an operator and a reconciler how long to keep the response.
    pub(super) fn raise_ttl(&mut self, ttl: Duration) {
        self.label.iter_mut().for_each(|label| label.ttl = ttl.max(label.ttl));
    }

    /// For when the store has no room for that label. The steps must go on without it.
    pub(crate) fn drop_label(&mut self) {
        (self.label, self.saved) = (None, self.written);
    }

    pub(crate) fn take_input(&mut self) -> Result<(), Misuse> {
        let is_first = match &self.position {
            Position::Between => self.passed == 0,
            Position::Inside(name) | Position::StoppedAt(name) => name == INPUT,
        };
        self.input = if is_first { Input::Taken } else { self.input };
        is_first.then_some(()).ok_or(Misuse::InputNotFirst)
    }

    /// Counts a reconciler's try, with the next write.
    pub(crate) fn begin_try(&mut self) {
        self.note.get_or_insert_default().count_try();
        (self.input, self.written) = (Input::Handed, self.written + 1);
    }

    /// For when the store has no room for a new note. The steps must go on without it.
    pub(crate) fn drop_note(&mut self) {
        self.note.take_if(|note| note.tries == 1 && note.failed_step.is_none());
        self.saved = self.written;
    }

    /// As the claim lapses, notes the step that has failed, if nothing else in the record names it.
    pub(super) fn note_failed_step(&mut self) {
        if let Position::Inside(name) | Position::StoppedAt(name) = &self.position
            && self.input != Input::None
            && self.refused.is_none()
            && (self.passed > 0 && self.passed == self.steps.len())
        {
            let failed_step = &mut self.note.get_or_insert_default().failed_step;
            self.written += u32::from(failed_step.replace(name.clone()).as_ref() != Some(name));
        }
    }

    pub(crate) fn enter(&mut self, name: &str) -> Result<(), Misuse> {
        if self.input == Input::Handed && self.passed == 0 && name != INPUT {
            self.passed = 1;
        }
        match &self.position {
            Position::Inside(other) => return Err(Misuse::Overlaps(other.clone())),
            Position::StoppedAt(other) if other != name => {
                return Err(Misuse::AfterFailureOf(other.clone()));
            }
            Position::StoppedAt(_) | Position::Between => {}
        }
        let misuse = match self.steps.get(self.passed) {
            _ if !(1..=MAX_STEP_NAME_BYTES).contains(&name.len()) => Misuse::BadName,
            _ if self.steps[..self.passed].iter().any(|step| step.name == name) => Misuse::Repeated,
            Some(stored) if stored.name != name => Misuse::InPlaceOf(stored.name.clone()),
            // A step makes three writes at most.
            _ if self.passed >= MAX_STEPS || self.written + 3 >= StepWrite::PER_ATTEMPT => {
                Misuse::TooMany
            }
            _ => {
                self.position = Position::Inside(name.into());
                return Ok(());
            }
        };
        self.position = Position::StoppedAt(name.into());
        Err(misuse)
    }

    /// What is known of the step that has been entered.
    pub(crate) fn current(&self) -> Option<&StepState> {
        self.steps.get(self.passed).map(|step| &step.state)
    }

    /// Changes the step that has been entered, which is then the last. `None` removes it.
    pub(crate) fn set(&mut self, name: &str, state: Option<StepState>) {
        self.note = self.note_after_progress().map(Box::new);
        self.steps.truncate(self.passed);
        self.steps.extend(state.map(|state| Step::new(name, state)));
        self.written += 1;
    }

    /// The step that had failed has got further. A note that then says nothing is left out.
    fn note_after_progress(&self) -> Option<Note> {
        let mut note = Note::clone(self.note.as_ref().filter(|note| note.tries > 0)?);
        note.failed_step = None;
        Some(note)
    }

    fn inputs(&self) -> usize {
        usize::from(self.input != Input::None)
    }

    pub(crate) fn note_start(&mut self, name: &str, guard: NoTakeover) {
        self.set(name, Some(StepState::Started));
        self.start = Start::Unused(guard);
    }

    /// Returns whether the closure may be called.
    pub(crate) fn use_start(&mut self) -> bool {
        let is_unused = matches!(self.start, Start::Unused(_));
        if is_unused {
            self.start = Start::Settled;
        }
        is_unused
    }

    /// Removes the note of a step that is known to have had no effect.
    pub(crate) fn clear_start(&mut self, guard: NoTakeover) {
        self.start = Start::Unused(guard);
        self.withdraw_start();
    }

    /// Takes back a start whose closure has not been called, if there is one.
    pub(crate) fn withdraw_start(&mut self) {
        self.start = match std::mem::take(&mut self.start) {
            Start::Unused(guard) => {
                self.set("", None);
                Start::Withdrawn(guard)
            }
            start => start,
        };
    }

    pub(crate) fn has_withdrawn(&self) -> bool {
        matches!(self.start, Start::Withdrawn(_))
    }

    /// The store has removed a withdrawn note, or will take no more of this attempt's writes.
    pub(crate) fn settle(&mut self) {
        if self.has_withdrawn() {
            self.start = Start::Settled;
        }
    }

    /// What to store for a step that has succeeded. `json` is `None` if its value has none.
    pub(crate) fn done(&self, json: Option<Vec<u8>>) -> StepState {
        let used: usize = self.steps[..self.passed].iter().map(Step::value_len).sum();
        let json = json.filter(|json| used + json.len() <= MAX_STEP_VALUE_BYTES);
        json.map_or(StepState::DoneWithoutValue, StepState::Done)
    }

    /// The handler has the entered step's value.
    pub(crate) fn pass(&mut self, name: &str) {
        (self.passed, self.position) = (self.passed + 1, Position::Between);
        self.clear_refused(name);
    }

    /// The entered step has ended. Unless it was passed, only it may be entered again. Returns
    /// whether the store has every write.
    pub(crate) fn leave(&mut self) -> bool {
        self.withdraw_start();
        if let Position::Inside(name) = &mut self.position {
            self.position = Position::StoppedAt(std::mem::take(name));
        }
        !self.is_unsaved()
    }

    /// The first step that was refused is kept, since the others follow from it.
    pub(crate) fn note_refused(&mut self, name: &str, why: StepRefusal) {
        self.clear_refused(name);
        self.refused.get_or_insert_with(|| (name.into(), why));
    }

    pub(crate) fn clear_refused(&mut self, name: &str) {
        self.refused.take_if(|(refused, _)| refused == name);
    }

    pub(crate) fn refused(&self) -> Option<(String, StepRefusal)> {
        self.refused.clone()
    }

    pub(crate) fn note_effect(&mut self) {
        self.has_unnoted_effect = true;
    }

    /// Whether a step that this attempt has entered may have had an effect.
    pub(super) fn has_effect(&self) -> bool {
        let has_entered = self.passed > 0 || self.is_stopped_in_step();
        let unused = usize::from(matches!(self.start, Start::Unused(_)));
        self.has_unnoted_effect || (has_entered && self.steps.len() > unused + self.inputs())
    }

    /// The size of the steps that this attempt has added.
    pub(super) fn new_bytes(&self) -> usize {
        self.steps.iter().skip(self.inherited).map(|step| step.name.len() + step.value_len()).sum()
    }

    pub(super) fn has_new_step(&self) -> bool {
        self.passed > self.inherited.max(self.inputs())
    }

    /// Whether the last step that was entered has failed, or a task is still in it.
    pub(crate) fn is_stopped_in_step(&self) -> bool {
        !matches!(self.position, Position::Between)
    }

    /// Whether a failure now would bury something that a retry or an operator can still resolve.
    pub(crate) fn is_unresolved(&self) -> bool {
        self.refused.is_some()
            || self.is_unsaved()
            || self.steps.iter().any(|step| !matches!(step.state, StepState::Done(_)))
    }

    /// The step that the handler was refused and left so, if every later attempt will be too.
    pub(crate) fn stuck_at(&self) -> Option<(String, StepRefusal)> {
        let is_refused = self.refused.is_some() && !self.is_unsaved();
        let step = self.steps.get(self.passed).filter(|_| is_refused)?;
        match step.state {
            StepState::Started => Some((step.name.clone(), StepRefusal::Unknown)),
            StepState::DoneWithoutValue => Some((step.name.clone(), StepRefusal::ValueNotKept)),
            StepState::Done(_) => None,
        }
    }

    pub(crate) fn is_unsaved(&self) -> bool {
        self.saved < self.written
    }

    /// The number of the write that the store lacks, and its steps.
    pub(crate) fn unsaved(&self) -> Option<(u32, StoredSteps)> {
        let steps =
            || StoredSteps::encode(self.label.as_deref(), &self.steps, self.note.as_deref());
        self.is_unsaved().then(|| (self.written, steps()))
    }

    pub(crate) fn note_saved(&mut self, number: u32) {
        self.saved = self.saved.max(number);
        if !self.is_unsaved() {
            self.settle();
        }
    }

    /// After a full store has refused write number `refused`, drops the new step's value. Returns
    /// whether there is now another write to try.
    pub(crate) fn shrink(&mut self, refused: u32) -> bool {
        if refused < self.written {
            return true;
        }
        let is_new_value = self.is_unsaved()
            && self.passed >= self.inherited.max(self.inputs())
            && matches!(self.current(), Some(StepState::Done(_)));
        if is_new_value {
            self.steps[self.passed].state = StepState::DoneWithoutValue;
            self.written += 1;
        }
        is_new_value
    }
}

/// A step whose write is part of the handler's own transaction.
#[cfg(any(feature = "postgres-core", feature = "sqlite"))]
impl StepLog {
    /// Every try has the same sequence number, by which the store lets only one of them commit.
    ///
    /// The transaction may commit without our learning of it. So it skips a number where the lapse may write
    /// a note, which then cannot take the step's place.
    pub(crate) fn propose(&self, name: &str, json: Option<Vec<u8>>) -> (u32, StoredSteps) {
        let step = Step::new(name, self.done(json));
        let steps = StoredSteps::encode(
            self.label.as_deref(),
            self.steps[..self.passed].iter().chain([&step]),
            self.note_after_progress().as_ref(),
        );
        (self.written + 1 + self.inputs() as u32, steps)
    }

    /// Takes the entered step from what the store holds. Returns whether it is there.
    pub(crate) fn adopt(&mut self, name: &str, stored: Vec<Step>) -> bool {
        let Some(step) = stored.into_iter().nth(self.passed).filter(|step| step.name == name)
        else {
            return false;
        };
        self.set(name, Some(step.state));
        self.written += self.inputs() as u32;
        self.saved = self.written;
        true
    }
}
