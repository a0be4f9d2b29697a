//! Decides what to do with a lapsed record. It goes only by what is stored, so all instances agree.

use std::{collections::HashMap, time::Duration};

use super::operation::{Operation, Resume};
use crate::{
    clock,
    format::{Label, Note, Progress, StepState},
    layer::pattern_problem,
};

const LONGEST_BACKOFF: Duration = Duration::from_secs(3600);

/// The user's settings.
#[derive(Clone)]
pub(super) struct Policy {
    pub(super) operations: Operations,
    pub(super) every: Duration,
    pub(super) leave_to_caller: Duration,
    pub(super) deadline: Duration,
    pub(super) concurrency: usize,
    pub(super) max_tries: u32,
    /// The steps that the handler can resolve itself.
    pub(super) resolved_steps: Vec<String>,
}

#[derive(Clone)]
pub(super) enum Operations {
    /// The patterns of each method.
    Routes(HashMap<String, matchit::Router<Operation>>),
    Jobs(HashMap<String, Operation>),
}

pub(super) enum Action {
    /// It is not due yet, or is not this reconciler's kind of record.
    Leave,
    /// Only a person can settle it, for this reason.
    Escalate(String),
    Free,
    Resume(Resume),
}

impl Operations {
    pub(super) fn add(&mut self, name: &str, operation: Operation) -> Result<(), String> {
        match self {
            Self::Jobs(jobs) => match jobs.insert(name.into(), operation) {
                None => Ok(()),
                Some(_) => Err("it has two closures".into()),
            },
            Self::Routes(routes) => {
                let is_method = |word: &str| {
                    !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_uppercase())
                };
                let (method, path) = (name.split_once(' ').filter(|(method, _)| is_method(method)))
                    .ok_or("it must be a method and a path, as in \"POST /orders/{id}\"")?;
                pattern_problem(path).map_or(Ok(()), Err)?;
                let paths = routes.entry(method.into()).or_default();
                paths.insert(path, operation).map_err(|error| error.to_string())
            }
        }
    }

    /// Whether there is any closure for that kind of record.
    fn are_for(&self, is_job: bool) -> bool {
        match self {
            Self::Jobs(jobs) => is_job && !jobs.is_empty(),
            Self::Routes(routes) => !is_job && !routes.is_empty(),
        }
    }

    fn find(&self, name: &str) -> Option<&Operation> {
        match self {
            Self::Jobs(jobs) => jobs.get(name),
            Self::Routes(routes) => {
                let (method, path) = name.split_once(' ')?;
                let paths = routes.get(method)?;
                // Middleware may have taken a final slash from the path that the label has.
                let found = paths.at(path).or_else(|_| paths.at(path.trim_end_matches('/')));
                Some(found.ok()?.value)
            }
        }
    }
}

impl Policy {
    pub(super) fn triage(&self, label: &Label, progress: &Progress, is_job: bool) -> Action {
        let note = progress.note.as_deref().cloned().unwrap_or_default();
        let open_step = progress.steps.last().filter(|step| {
            !matches!(step.state, StepState::Done(_)) && !self.resolved_steps.contains(&step.name)
        });
        if let Some(step) = open_step {
            return Action::Escalate(format!(
                "the outcome or the value of its step {:?} is unknown",
                step.name
            ));
        }
        if note.tries >= self.max_tries {
            return Action::Escalate(format!("it has failed {} tries", note.tries));
        }
        // A layer and a runner may share a store, and have a reconciler each.
        if !self.operations.are_for(is_job) {
            return Action::Leave;
        }
        let Some(operation) = self.operations.find(label.operation()) else {
            return Action::Escalate(format!("there is no closure for {:?}", label.operation()));
        };
        let action = match progress.input().map(|json| operation(json)) {
            Some(Ok(resume)) => Action::Resume(resume),
            Some(Err(why)) => return Action::Escalate(format!("its input does not decode: {why}")),
            None if progress.steps.is_empty() => Action::Free,
            None => return Action::Escalate("its first step is not its input".into()),
        };
        if age(label) >= self.leave_to_caller && self.is_due(&note) {
            action
        } else {
            Action::Leave
        }
    }

    fn is_due(&self, note: &Note) -> bool {
        let Some(doublings) = note.tries.checked_sub(1) else { return true };
        let backoff =
            self.every.saturating_mul(2_u32.saturating_pow(doublings)).min(LONGEST_BACKOFF);
        match clock::now().duration_since(note.last_try()) {
            // Rounds are a little uneven, and one that comes just too soon would double the wait.
            Ok(waited) => waited + self.every / 2 >= backoff,
            // An instance whose clock is far ahead must not strand the record.
            Err(ahead) => ahead.duration() > LONGEST_BACKOFF,
        }
    }
}

/// The time since the record's first attempt.
pub(super) fn age(label: &Label) -> Duration {
    clock::now().duration_since(label.started_at()).unwrap_or_default()
}
