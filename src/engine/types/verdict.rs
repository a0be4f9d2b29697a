//! The one decision on how an attempt ends. "Failures" in `docs/layer.md` gives users the same rules.
//!
//! 1. A success is saved, and so is a response that the handler says to keep.
//! 2. A failure is saved if the settings ask for that, and it is final.
//! 3. Otherwise the claim lapses if anything may have happened. If not, the key is free.

use super::{options::OnFailure, telemetry::Lapse};

/// How the work under a claim stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Exit {
    /// The handler asked to keep its result.
    Keep,
    /// The handler asked to release the key.
    Release,
    /// The handler left its response to the settings. `is_recorded` is what they say of its status.
    Response { status: u16, is_recorded: bool },
    /// The response asks the caller to try again.
    TryAgain { is_server_error: bool },
    /// The handler returned an error or panicked, which leaves nothing to replay.
    Error,
    /// It panicked after its caller had left. Moving the work to a task may have caused it, as
    /// when a task-local is gone.
    DetachedPanic,
    /// It was dropped, at its deadline or with its runtime.
    CutOff,
}

/// What is known of an attempt as it ends.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Facts {
    /// It has marked an effect, or taken a step that may have had one.
    pub(crate) has_effect: bool,
    pub(crate) is_takeover: bool,
    pub(crate) is_tracked: bool,
    /// It has finished a step that no earlier attempt had, and so knows all that those did.
    pub(crate) has_new_step: bool,
    /// The last step that it entered has not succeeded.
    pub(crate) has_failed_step: bool,
    /// A step is unknown, does not fit or is not stored.
    pub(crate) has_unresolved_step: bool,
    /// The handler's own transaction was to write the record, and is not known to have committed.
    pub(crate) is_unconfirmed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    /// Retries get the result, or `response_not_stored` if it cannot be kept.
    Record,
    /// Retries get `original_failed`.
    Fail,
    /// The key stays bound to its request, and a retry is a takeover.
    Lapse(Lapse),
    /// The key is free again.
    Free,
}

pub(crate) fn decide(exit: Exit, on_failure: OnFailure, facts: Facts) -> Verdict {
    let saved = match exit {
        Exit::Keep | Exit::Response { status: ..400, is_recorded: true } => Some(Verdict::Record),
        _ => wanted(exit, on_failure, facts).filter(|_| is_final(exit, on_failure, facts)),
    };
    match saved {
        // The handler's rows may be gone, and then no record must stand for them.
        Some(_) if facts.is_unconfirmed => Verdict::Lapse(Lapse::Failure),
        Some(verdict) => verdict,
        None => may_have_happened(exit, on_failure, facts).map_or(Verdict::Free, Verdict::Lapse),
    }
}

/// How the settings would have a failure saved, if at all.
fn wanted(exit: Exit, on_failure: OnFailure, facts: Facts) -> Option<Verdict> {
    match (exit, on_failure) {
        (Exit::Release | Exit::TryAgain { .. } | Exit::CutOff, _) => None,
        (Exit::Response { is_recorded: true, .. }, _) => Some(Verdict::Record),
        (_, OnFailure::Release | OnFailure::Lapse) => None,
        // The caller is meant to send the same request again, and so the same key.
        (Exit::Response { status: 401 | 429, .. }, OnFailure::Replay) => None,
        (Exit::Response { status: 307 | 308, .. }, OnFailure::Replay) if !facts.has_effect => None,
        (Exit::Response { .. }, OnFailure::Replay) => Some(Verdict::Record),
        (_, OnFailure::Replay | OnFailure::Reject) => Some(Verdict::Fail),
    }
}

/// Whether a failure can be saved without hiding work that someone should finish.
fn is_final(exit: Exit, on_failure: OnFailure, facts: Facts) -> bool {
    if facts.has_unresolved_step {
        return false;
    }
    let is_meant_to_be_finished = match facts.has_failed_step {
        true => facts.is_tracked || on_failure == OnFailure::Lapse,
        false => facts.is_tracked && (facts.has_effect || facts.is_takeover),
    };
    // A handler can turn a request down for good only if it knows what has been done.
    let is_informed_refusal = matches!(exit, Exit::Response { status: ..500, .. })
        && !facts.has_failed_step
        && (facts.has_new_step || !facts.is_takeover);
    !is_meant_to_be_finished || is_informed_refusal
}

/// Why the key must stay bound to its request, if it must.
fn may_have_happened(exit: Exit, on_failure: OnFailure, facts: Facts) -> Option<Lapse> {
    let has_broken = matches!(
        exit,
        Exit::Response { status: 500.., .. }
            | Exit::TryAgain { is_server_error: true }
            | Exit::Error
    );
    match exit {
        Exit::CutOff => Some(Lapse::CutOff),
        Exit::DetachedPanic if on_failure == OnFailure::Release => Some(Lapse::DetachedPanic),
        Exit::DetachedPanic => Some(Lapse::Failure),
        _ if facts.has_effect || facts.is_takeover => Some(Lapse::Failure),
        _ => (has_broken && on_failure == OnFailure::Lapse).then_some(Lapse::Failure),
    }
}

#[cfg(test)]
mod tests {
    use super::{Verdict::*, *};

    const LAPSE: Verdict = Verdict::Lapse(super::Lapse::Failure);

    #[test]
    fn each_exit_has_its_verdict() {
        let status = |status| Exit::Response { status, is_recorded: status < 300 };
        let recorded = |status| Exit::Response { status, is_recorded: true };
        let plain = Facts::default();
        let effect = Facts { has_effect: true, ..plain };
        let takeover = Facts { is_takeover: true, ..plain };
        let unresolved = Facts { has_unresolved_step: true, ..effect };
        let unconfirmed = Facts { is_unconfirmed: true, ..plain };
        let tracked = Facts { is_tracked: true, ..effect };
        let tracked_takeover = Facts { is_tracked: true, ..takeover };
        let caught_up = Facts { has_new_step: true, ..tracked_takeover };
        let detached = Verdict::Lapse(super::Lapse::DetachedPanic);

        let settings = [OnFailure::Release, OnFailure::Lapse, OnFailure::Replay, OnFailure::Reject];
        for (exit, facts, expected) in [
            (status(201), plain, [Record; 4]),
            (status(303), plain, [Free, Free, Record, Fail]),
            (status(307), plain, [Free, Free, Free, Fail]),
            (status(308), effect, [LAPSE, LAPSE, Record, Fail]),
            (status(308), takeover, [LAPSE, LAPSE, LAPSE, Fail]),
            (status(401), plain, [Free, Free, Free, Fail]),
            (status(402), plain, [Free, Free, Record, Fail]),
            (status(402), effect, [LAPSE, LAPSE, Record, Fail]),
            (status(429), plain, [Free, Free, Free, Fail]),
            (status(500), plain, [Free, LAPSE, Record, Fail]),
            (recorded(429), effect, [Record; 4]),
            (
                recorded(429),
                Facts { has_failed_step: true, ..effect },
                [Record, LAPSE, Record, Record],
            ),
            (status(202), unresolved, [Record; 4]),
            (status(303), unresolved, [LAPSE; 4]),
            (recorded(402), unresolved, [LAPSE; 4]),
            (Exit::Keep, unresolved, [Record; 4]),
            (Exit::Keep, unconfirmed, [LAPSE; 4]),
            (Exit::Release, plain, [Free; 4]),
            (Exit::Release, takeover, [LAPSE; 4]),
            (Exit::TryAgain { is_server_error: false }, plain, [Free; 4]),
            (Exit::TryAgain { is_server_error: false }, effect, [LAPSE; 4]),
            (Exit::TryAgain { is_server_error: true }, unconfirmed, [Free, LAPSE, Free, Free]),
            (Exit::Error, plain, [Free, LAPSE, Fail, Fail]),
            (Exit::Error, effect, [LAPSE, LAPSE, Fail, Fail]),
            (Exit::Error, unresolved, [LAPSE; 4]),
            (Exit::Error, Facts { has_unresolved_step: true, ..plain }, [Free, LAPSE, Free, Free]),
            (Exit::Error, unconfirmed, [Free, LAPSE, LAPSE, LAPSE]),
            (status(201), tracked_takeover, [Record; 4]),
            (status(402), tracked, [LAPSE, LAPSE, Record, Fail]),
            (status(402), Facts { has_failed_step: true, ..tracked }, [LAPSE; 4]),
            (status(502), tracked, [LAPSE; 4]),
            (recorded(402), tracked, [Record; 4]),
            (recorded(402), Facts { has_failed_step: true, ..caught_up }, [LAPSE; 4]),
            (recorded(502), tracked, [LAPSE; 4]),
            (Exit::Error, tracked, [LAPSE; 4]),
            (Exit::Error, tracked_takeover, [LAPSE; 4]),
            (status(402), caught_up, [LAPSE, LAPSE, Record, Fail]),
            (status(402), tracked_takeover, [LAPSE; 4]),
            (recorded(402), tracked_takeover, [LAPSE; 4]),
            (Exit::DetachedPanic, plain, [detached, LAPSE, Fail, Fail]),
            (Exit::CutOff, plain, [Verdict::Lapse(super::Lapse::CutOff); 4]),
        ] {
            assert_eq!(settings.map(|it| decide(exit, it, facts)), expected, "{exit:?} {facts:?}");
        }
    }
}
