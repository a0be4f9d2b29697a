//! Judges a history by the promise alone. It trusts neither the layer nor the store.

use std::time::Duration;

use tower_idempotency::{OnFailure, OnLapse, RejectionKind};

use crate::{
    history::{Answer, End, History, Run, Said, body_of},
    world::{DEADLINE, LEASE},
};

type Verdict = Result<(), &'static str>;

fn require(holds: bool, violation: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err(violation) }
}

pub(crate) fn check(history: &History) -> Verdict {
    history.answers.iter().try_for_each(|answer| check_answer(history, answer))?;
    for (index, later) in history.runs.iter().enumerate() {
        let earlier = history.runs[..index].iter().filter(|run| run.ask.shares_key_with(later.ask));
        earlier.into_iter().try_for_each(|earlier| check_second_run(history, earlier, later))?;
    }
    require(history.has_drained, "a drain never ended")
}

fn check_second_run(history: &History, earlier: &Run, later: &Run) -> Verdict {
    let has_failed = matches!(earlier.end, Some((at, End::Failed)) if at <= later.started);
    if has_failed && history.on_failure == OnFailure::Release {
        return Ok(());
    }
    require(later.attempt > earlier.attempt, "a second run that is not marked as a takeover")?;
    require(history.on_lapse == OnLapse::TakeOver, "a takeover where none is allowed")?;
    require(later.ask == earlier.ask, "a takeover by another payload")?;
    require(has_vanished(history, earlier, later.started), "a second run, though no lease lapsed")
}

/// Whether the run was dropped at its deadline, or faults kept it from the store for a whole lease.
fn has_vanished(history: &History, run: &Run, by: Duration) -> bool {
    if let (Some((dropped, End::Dropped)), Some(left)) = (run.end, run.caller_left)
        && (left + DEADLINE..=by).contains(&dropped)
    {
        return true;
    }
    let log = &history.claims[run.claim];
    let marks: Vec<_> = log.refreshed.iter().copied().filter(|at| *at <= by).chain([by]).collect();
    marks.windows(2).any(|gap| {
        gap[1] - gap[0] >= LEASE
            && log.hindered.iter().any(|at| *at + LEASE >= gap[0] && *at <= gap[1])
    })
}

fn check_answer(history: &History, answer: &Answer) -> Verdict {
    let runs = || history.runs.iter().filter(|run| run.ask.shares_key_with(answer.ask));
    let has_ended =
        |end| runs().any(|run| matches!(run.end, Some((at, how)) if how == end && at <= answer.at));
    match &answer.said {
        Said::Response { run: index, status, body, is_replay } => {
            let run = &history.runs[*index];
            require(run.ask == answer.ask, "another caller's response")?;
            let expected = if matches!(run.end, Some((_, End::Succeeded))) { 201 } else { 500 };
            require(*status == expected && *body == body_of(*index), "a response was altered")?;
            if *is_replay { check_replay(history, answer, *index) } else { Ok(()) }
        }
        Said::Rejection(RejectionKind::InFlight | RejectionKind::StoreUnavailable) => {
            require(!answer.is_probe, "a key is stuck")
        }
        Said::Rejection(RejectionKind::ResponseNotStored) => {
            require(has_ended(End::Succeeded), "a success that never happened")
        }
        Said::Rejection(RejectionKind::OriginalFailed) => require(
            history.on_failure != OnFailure::Release && has_ended(End::Failed),
            "a failure that never happened",
        ),
        Said::Rejection(RejectionKind::OutcomeUnknown) => {
            require(history.on_lapse == OnLapse::Reject, "a refusal where a takeover is due")
        }
        Said::Rejection(RejectionKind::KeyReused) => Ok(()),
        Said::Rejection(_) => Err("a rejection that nothing here causes"),
    }
}

/// The record is that of the run that held the claim last. That need not be the latest run: a
/// delayed copy of an earlier run's claim can win a lapsed key back.
fn check_replay(history: &History, answer: &Answer, replayed: usize) -> Verdict {
    let last_held = |run: &Run| history.claims[run.claim].refreshed.last();
    let mut runs = history.runs.iter().filter(|run| run.ask.shares_key_with(answer.ask));
    require(runs.clone().all(|run| run.started <= answer.at), "a run after a replay")?;
    let recorded = &history.runs[replayed];
    require(runs.all(|run| last_held(run) <= last_held(recorded)), "a stale run was replayed")?;

    let mut answers = history.answers.iter().filter(|other| other.ask.shares_key_with(answer.ask));
    let differs = |other: &Answer| matches!(other.said, Said::Response { run, is_replay: true, .. } if run != replayed);
    require(!answers.any(differs), "two replays differ")
}
