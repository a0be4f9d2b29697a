//! Puts a crash test's result in words.

use std::{error::Error, fmt};

use super::{
    history::{History, MAX_TRIES},
    stage::{Effect, Fault, Flaw, Mishap, Step},
    world::OUTAGE_CALLS,
};

/// A history that is longer shows only its two ends.
const MAX_LINES: usize = 60;

/// What a [`CrashTest`](super::CrashTest) that passed has tried. `Display` says it in a sentence.
#[derive(Clone, Debug, Default)]
pub struct CrashReport {
    pub(super) histories: usize,
    pub(super) waiting: usize,
    pub(super) left_out: usize,
}

/// The shortest history that fails, and its cure. `Debug` prints that too, so `unwrap` shows it.
#[derive(Clone)]
pub struct CrashFailure(String);

impl CrashReport {
    /// How many histories were played.
    pub fn histories(&self) -> usize {
        self.histories
    }

    /// How many of them end in a 412 or a 410. That is safe, but a person must settle the request.
    pub fn waiting_for_a_person(&self) -> usize {
        self.waiting
    }

    /// How many pairs of faults were not played, because of [`max_pairs`](super::CrashTest::max_pairs).
    pub fn left_out(&self) -> usize {
        self.left_out
    }
}

impl fmt::Display for CrashReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { histories, waiting, left_out } = self;
        write!(f, "{histories} histories are safe, and {waiting} of them wait for a person.")?;
        write!(f, " They have up to two faults, or a provider that fails {OUTAGE_CALLS} times.")?;
        if *left_out > 0 {
            write!(f, " {left_out} pairs of faults were left out: raise `max_pairs` to try them.")?;
        }
        Ok(())
    }
}

impl CrashFailure {
    pub(super) fn new(flaw: &Flaw, history: &History) -> Self {
        let (what, cure) = describe(flaw, history);
        let mut text = format!("{what}\n\n");
        let skipped = MAX_LINES / 2..history.lines.len().saturating_sub(MAX_LINES / 2);
        for (index, line) in history.lines.iter().enumerate() {
            if !skipped.contains(&index) {
                text += &format!("{:4}. {line}\n", index + 1);
            } else if index == skipped.start {
                text += "      ...\n";
            }
        }
        Self(format!("{text}\nCure: {cure}"))
    }
}

/// What is wrong, and its cure.
fn describe(flaw: &Flaw, history: &History) -> (String, String) {
    let has_lost_answer = history.cues.iter().any(|cue| {
        cue.point.call.is_none()
            && matches!(
                cue.fault,
                Fault::Call(Mishap::AnswerLost) | Fault::Outage(Mishap::AnswerLost)
            )
    });
    let (what, cure) = match flaw {
        Flaw::Twice(effect) => {
            let what = format!("`{}` happened twice, at {}.", effect.name, effect.location);
            return (what, cure_for_repeat(effect, history));
        }
        Flaw::SecondKey(Effect { name, location, .. }) => {
            let what = format!("`{name}` happened twice, with a second key, at {location}.");
            let cure = format!(
                "send the key that a step gives its closure, which is the same in every attempt: \
                 `attempt.step(\"{name}\", |key| ...)`. Keep the step's name across a deploy, and give \
                 each effect of a request its own name."
            );
            return (what, cure);
        }
        Flaw::AnswersDiffer(first, second) if first == second => (
            format!("The caller got two final answers, both {first}, with different bodies."),
            "make the answer only from the request and from the values of steps. Put a new id or the time \
             in a `step`.",
        ),
        Flaw::AnswersDiffer(first, second) => (
            format!("The caller got two final answers: {first}, and then {second}."),
            "if the first is final, save it: add `Recording::Keep` to the response. If it only means that a \
             call failed, answer with a 5xx, so that the caller retries.",
        ),
        Flaw::NeverEnds => (
            format!("The caller was still told to retry after {MAX_TRIES} tries."),
            "the handler keeps failing although nothing is down. Make its work steps, so that a retry skips \
             what is done. If only a person can tell what happened, answer 412.",
        ),
        Flaw::Rejected(code @ "step_invalid", detail) => (
            format!("The request ends in `{code}`. {detail}"),
            "take the same steps in the same order in every attempt, await each before the next, and stop at \
             one that fails. If a \
             branch depends on the clock, a query or the attempt, decide it inside a `step`.",
        ),
        Flaw::Rejected(code, detail) => (
            format!("The layer refuses the request with `{code}`. {detail}"),
            "have `run` make a request that the service accepts, with the same key and body each time.",
        ),
        Flaw::StepRefused(name) => (
            format!("The step `{name}` was refused, although nothing had gone wrong."),
            "await every step before the handler answers, and give it a value that reads back from JSON.",
        ),
        Flaw::Check(name) => (
            format!("The check \"{name}\" is false at the end of this history."),
            if has_lost_answer {
                "a call that failed may have happened. Before you undo it or give up, void it at its \
                 provider, in a step whose value every later attempt reads."
            } else if history.waits_for_a_person {
                "the request waits for a person, since nobody knows how a `step_once` ended. That is safe, so \
                 let the check allow for it, by `world.status()`. Or use `step` with a provider key."
            } else {
                "the next attempt knows only what steps have saved. Put each effect and each decision in a \
                 step, and finish them before you answer. A plain step may run twice, so a write in it, such \
                 as an insert, must be unique by its key. A call that timed out may not have happened."
            },
        ),
        Flaw::Abandoned => (
            "The caller never returned, and nothing finished the request.".into(),
            "turn on `track_unfinished`, and spawn `layer.reconciler()` with a closure for this route in \
             each instance. Call `attempt.input` before any effect.",
        ),
        Flaw::Hangs => (
            "The handler does not end.".into(),
            "look at what it does after the last line. It loops, or waits for something that never comes, \
             such as a lock in a fake that a dead instance holds. Time is paused here, so it must use fakes, and no real network.",
        ),
        Flaw::Varies => (
            "The handler did something else when the same history was played again.".into(),
            "take the same steps on every run. Keep a fake's data in `world.fake()`, which starts afresh, \
             and do not branch on the clock, a random number or the order of a `HashMap`. Write \
             `biased;` in a `select!`, and let no threads race.",
        ),
        Flaw::NotCovered => (
            "The layer does not cover this request, so nothing protects it.".into(),
            "send a POST with an `Idempotency-Key` and the credentials that it needs. Build the layer on \
             `world.store()`, and add the route before `.layer()`.",
        ),
        Flaw::NoEffect => (
            "The request had no effect, so there is nothing to test.".into(),
            "have your fakes call `world.effect` or `world.keyed_effect` where the real code calls a \
             provider, and send a request that gets that far.",
        ),
    };
    (what, cure.into())
}

fn cure_for_repeat(Effect { name, step, .. }: &Effect, history: &History) -> String {
    let once = format!("put `{name}` in `step_once`");
    let keyed = "If its provider takes idempotency keys, use `step`, and pass on the key that it gives you.";
    let is_cleared = history.lines.iter().any(|line| line.ends_with("had no effect"));
    match step {
        Some(Step { name: step, is_once: true, .. }) if is_cleared => format!(
            "the step `{step}` was cleared although `{name}` had happened, or was yet to. Clear it only \
             after an error that proves otherwise, such as a refused connection. A timeout proves nothing."
        ),
        Some(Step { name: step, is_once: true, .. }) => format!(
            "call `{name}` once, in one step, and do not retry it inside `{step}`: a call that timed out \
             may have happened. Each call of a request needs its own name."
        ),
        Some(Step { name: step, .. }) => {
            format!(
                "{once}. It is in the plain step `{step}`, which runs again until it is saved. {keyed}"
            )
        }
        None if history.cues.is_empty() => format!(
            "{once}, in a handler inside the layer, and send the same key each time. This history has no \
             fault, so the effect is outside the layer, or comes before a failure that frees the key, or two \
             calls share a name."
        ),
        None => format!(
            "{once}: take `attempt: Attempt` in the handler, and call \
             `attempt.step_once(\"{name}\", || ...).await?` before you answer. Its error is a \
             `StepError<YourError>`, which a handler can return. {keyed}"
        ),
    }
}

impl fmt::Display for CrashFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for CrashFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n{self}\n")
    }
}

impl Error for CrashFailure {}
