//! All that has happened in one history, and where its faults strike.

use std::{
    any::{Any, TypeId},
    collections::HashMap,
    fmt,
    panic::Location,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use http::StatusCode;
use tokio::sync::Notify;

use crate::{engine::observer::Seen, lock::lock, store::Owner, testing::records::Records};

/// A handler that passes more points than this is taken to be in an endless loop.
const MAX_POINTS: usize = 20_000;

/// What can go wrong at a [`Point`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Fault {
    Die,
    Pause,
    HangUp,
    Duplicate,
    Call(Mishap),
    /// The effect goes so again and again.
    Outage(Mishap),
}

/// How a call fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Mishap {
    /// It has no effect, and its caller knows that.
    Refused,
    /// It has no effect, and its caller cannot tell.
    TimedOut,
    /// It has its effect, and its caller cannot tell.
    AnswerLost,
}

/// The moment just before or just after a store call or an effect.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Point {
    /// The store call, or `None` for an effect.
    pub(super) call: Option<&'static str>,
    /// That of the effect, or of the step that the handler is in.
    pub(super) name: String,
    pub(super) is_after: bool,
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.call, self.name.as_str()) {
            (None, name) => write!(f, "`{name}`"),
            (Some(call), "") => write!(f, "the call to {call}"),
            (Some(_), name) => write!(f, "the step `{name}`"),
        }
    }
}

/// A fault, and the point at which it strikes.
#[derive(Clone)]
pub(super) struct Cue {
    pub(super) index: usize,
    pub(super) point: Point,
    pub(super) fault: Fault,
}

#[derive(Clone)]
pub(super) struct Effect {
    pub(super) name: String,
    pub(super) key: Option<String>,
    pub(super) location: &'static Location<'static>,
    pub(super) step: Option<Step>,
}

#[derive(Clone)]
pub(super) struct Step {
    pub(super) name: String,
    pub(super) is_once: bool,
    /// The store is yet to note that this `step_once` has started.
    pub(super) is_starting: bool,
}

/// Why a history fails.
pub(super) enum Flaw {
    Twice(Effect),
    SecondKey(Effect),
    AnswersDiffer(StatusCode, StatusCode),
    NeverEnds,
    /// The layer will refuse the request for good, with this code and detail.
    Rejected(&'static str, String),
    /// With no fault at all.
    StepRefused(String),
    Check(String),
    /// The caller has left, and nothing finished the request.
    Abandoned,
    Hangs,
    Varies,
    NotCovered,
    NoEffect,
}

/// Why an instance's turn has ended.
pub(super) enum Stop {
    /// What the caller waited for is done.
    Done,
    Fault(Fault),
    Flaw(Flaw),
}

#[derive(Default)]
pub(super) struct State {
    /// The faults that are yet to strike, in order.
    pub(super) cues: Vec<Cue>,
    pub(super) points: Vec<Point>,
    /// The history for a person to read.
    pub(super) lines: Vec<String>,
    /// The grants, writes and calls that were made. Two faults with one course need not both be paired.
    pub(super) course: Vec<String>,
    pub(super) stop: Option<Stop>,
    /// The effect that keeps failing, how, and how many more times.
    pub(super) outage: Option<(String, Mishap, u32)>,
    /// The number of points before the last call that the outage hit.
    pub(super) outage_ended_at: usize,
    pub(super) effects: Vec<Effect>,
    pub(super) voided: Vec<String>,
    pub(super) fakes: HashMap<TypeId, Arc<dyn Any + Send + Sync>>,
    pub(super) records: Records,
    /// Each claim that was made, with its instance.
    pub(super) owners: Vec<(usize, Owner)>,
    /// The longest lease that the service has asked for.
    pub(super) lease: Duration,
    /// The step that each instance is in.
    pub(super) steps: HashMap<usize, Step>,
    pub(super) refused_step: Option<String>,
    /// The code of the latest rejection.
    pub(super) rejection: Option<&'static str>,
    /// Since the last write, a reconciler has left all that is unfinished to a person.
    pub(super) is_escalated: bool,
    /// That of the caller's last answer.
    pub(super) status: Option<StatusCode>,
}

/// What the instances of one history and its driver share. One instance runs at a time.
#[derive(Default)]
pub(super) struct Stage {
    state: Mutex<State>,
    /// The instance whose turn it is, or 0.
    turn: AtomicUsize,
    /// A `watch` would wake its tasks in a random order, and histories would vary.
    turn_changed: Notify,
}

impl Stage {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub(super) fn note(&self, line: impl Into<String>) {
        self.state().lines.push(line.into());
    }

    /// Hands control back to the driver.
    pub(super) fn stop(&self, stop: Stop) {
        self.state().stop.get_or_insert(stop);
        self.give_turn(0);
    }

    pub(super) fn give_turn(&self, instance: usize) {
        self.turn.store(instance, SeqCst);
        self.turn_changed.notify_waiters();
    }

    /// For an instance that has died, this never resolves.
    pub(super) async fn wait_for_turn(&self, instance: usize) {
        loop {
            let changed = self.turn_changed.notified();
            if self.turn.load(SeqCst) == instance {
                return;
            }
            changed.await;
        }
    }

    /// Passes a point. Returns the fault that strikes there, if it is the call's to act out.
    pub(super) async fn pass(&self, instance: usize, point: Point) -> Option<Fault> {
        self.wait_for_turn(instance).await;
        let stop = match self.state().take_fault(point) {
            Ok(fault @ (None | Some(Fault::Call(_) | Fault::Outage(_)))) => return fault,
            Ok(Some(fault)) => Stop::Fault(fault),
            Err(flaw) => Stop::Flaw(flaw),
        };
        self.stop(stop);
        self.wait_for_turn(instance).await;
        None
    }

    pub(super) fn observe(&self, instance: usize, seen: Seen<'_>) {
        let mut state = self.state();
        match seen {
            Seen::StepEntered { name, is_once } => {
                let step = Step { name: name.into(), is_once, is_starting: is_once };
                state.steps.insert(instance, step);
            }
            Seen::StepEnded { name, outcome } => {
                state.steps.remove(&instance);
                let line = match outcome {
                    "replayed" => {
                        format!("instance {instance} skips the step `{name}`, which is done")
                    }
                    "cleared" => format!("the handler has said that `{name}` had no effect"),
                    "rejected" => {
                        state.refused_step = Some(name.into());
                        format!("the step `{name}` is refused")
                    }
                    _ => return,
                };
                state.lines.push(line);
            }
            Seen::Rejection(code) => state.rejection = Some(code),
            Seen::NothingToReconcile => state.is_escalated = true,
        }
    }
}

impl State {
    fn take_fault(&mut self, point: Point) -> Result<Option<Fault>, Flaw> {
        let index = self.points.len();
        let cue = self.cues.first().is_some_and(|cue| cue.index == index);
        let cue = cue.then(|| self.cues.remove(0));
        match &cue {
            Some(cue) if cue.point != point => {
                self.lines.push(format!("now comes {point}, where another run had {}", cue.point));
                return Err(Flaw::Varies);
            }
            // The provider comes back just as something else goes wrong.
            Some(_) => self.outage = None,
            None if index >= MAX_POINTS => return Err(Flaw::Hangs),
            None => {}
        }
        self.points.push(point);
        Ok(cue.map(|cue| cue.fault))
    }

    /// Ends the leases of an instance that has died or is paused.
    pub(super) fn end_leases(&mut self, instance: usize) {
        for (_, owner) in self.owners.iter().filter(|(of, _)| *of == instance) {
            self.records.end_lease(owner);
        }
    }
}
