//! The encoding of a record's steps, as laid out in `docs/format.md`.

use std::{fmt, sync::Arc};

use bytes::{Buf, Bytes};

use super::{
    label::Label,
    note::Note,
    varint::{read_field, write_field},
};

const VERSION: u8 = 1;

const STARTED: u8 = 0;
const DONE: u8 = 1;
const DONE_WITHOUT_VALUE: u8 = 2;
const RESOLVED: u8 = 3;
const LABEL: u8 = 4;
const NOTE: u8 = 5;

/// The name of the step that holds a handler's input.
pub(crate) const INPUT: &str = "input";

/// Room for a label with a UUID as its key.
const USUAL_BYTES: usize = 128;

/// All the steps of one record, and its label if it is tracked, in one buffer that a store keeps unchanged.
#[derive(Clone, PartialEq, Eq)]
// One word wide, since every record and every granted claim has room for it.
pub struct StoredSteps(Arc<Bytes>);

/// What an unfinished record holds.
#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) label: Option<Box<Label>>,
    pub(crate) steps: Vec<Step>,
    pub(crate) note: Option<Box<Note>>,
}

impl Progress {
    /// The handler's saved input, as JSON.
    pub(crate) fn input(&self) -> Option<&[u8]> {
        match self.steps.first()? {
            Step { name, state: StepState::Done(json), .. } if name == INPUT => Some(json),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Step {
    pub(crate) name: String,
    pub(crate) state: StepState,
    /// An operator gave it its value, and so may correct that.
    pub(crate) is_resolved: bool,
}

impl Step {
    pub(crate) fn new(name: &str, state: StepState) -> Self {
        Self { name: name.into(), state, is_resolved: false }
    }

    pub(crate) fn value_len(&self) -> usize {
        match &self.state {
            StepState::Done(value) => value.len(),
            StepState::Started | StepState::DoneWithoutValue => 0,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum StepState {
    /// It may run only once, and nobody knows how it ended.
    Started,
    /// It succeeded with this JSON.
    Done(Vec<u8>),
    /// It succeeded, but its value could not be kept.
    DoneWithoutValue,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the record's steps or its label are damaged, or from a later release")]
pub(crate) struct MalformedSteps;

impl StoredSteps {
    /// Wraps bytes that a store has read back.
    pub fn from_bytes(bytes: impl Into<Bytes>) -> Self {
        Self(Arc::new(bytes.into()))
    }

    /// The bytes for a store to keep. There is at least one.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn encode<'a>(
        label: Option<&Label>,
        steps: impl IntoIterator<Item = &'a Step>,
        note: Option<&Note>,
    ) -> Self {
        let mut out = Vec::with_capacity(USUAL_BYTES);
        out.push(VERSION);
        if let Some(label) = label {
            out.push(LABEL);
            label.write(&mut out);
        }
        for Step { name, state, is_resolved } in steps {
            let (kind, value) = match state {
                StepState::Started => (STARTED, None),
                StepState::Done(value) if *is_resolved => (RESOLVED, Some(&value[..])),
                StepState::Done(value) => (DONE, Some(&value[..])),
                StepState::DoneWithoutValue => (DONE_WITHOUT_VALUE, None),
            };
            out.push(kind);
            for field in [name.as_bytes()].into_iter().chain(value) {
                write_field(&mut out, field);
            }
        }
        if let Some(note) = note {
            out.push(NOTE);
            note.write(&mut out);
        }
        Self::from_bytes(out)
    }

    pub(crate) fn decode(&self) -> Result<Progress, MalformedSteps> {
        let mut input = self.as_bytes().strip_prefix(&[VERSION]).ok_or(MalformedSteps)?;
        let mut label = None;
        if let Some(rest) = input.strip_prefix(&[LABEL]) {
            input = rest;
            label = Some(Box::new(Label::read(&mut input).ok_or(MalformedSteps)?));
        }
        let mut steps = Vec::new();
        while input.first().is_some_and(|kind| *kind != NOTE) {
            steps.push(read_step(&mut input).ok_or(MalformedSteps)?);
        }
        let mut note = None;
        if input.try_get_u8().is_ok() {
            let whole = Note::read(&mut input).filter(|_| input.is_empty() && !steps.is_empty());
            note = Some(Box::new(whole.ok_or(MalformedSteps)?));
        }
        Ok(Progress { label, steps, note })
    }
}

fn read_step(input: &mut &[u8]) -> Option<Step> {
    let kind = input.try_get_u8().ok()?;
    let mut field = || read_field(input);
    let name = String::from_utf8(field()?).ok()?;
    let state = match kind {
        STARTED => StepState::Started,
        DONE | RESOLVED => StepState::Done(field()?),
        DONE_WITHOUT_VALUE => StepState::DoneWithoutValue,
        _ => return None,
    };
    Some(Step { name, state, is_resolved: kind == RESOLVED })
}

impl fmt::Debug for StoredSteps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredSteps").field("len", &self.0.len()).finish()
    }
}
