//! The one decision on how an attempt ends: record its result, free its key, or lapse.

use super::{options::OnFailure, telemetry::Lapse};

/// How the work under a claim stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Exit {
    /// With a result that is to be kept, whatever else is known.
    Keep,
    /// With the word that nothing is to be kept.
    Release,
    /// With a response, and no word on it. `is_recorded` is what the settings say of its status.
    Response { status: u16, is_recorded: bool },
    /// With an answer that asks the caller to try again, and so must not be the last.
    TryAgain { is_server_error: bool },
    /// With an error or a panic, which leave nothing to replay.
    Error,
    /// With a panic after the caller had left. Moving the work to a task may have caused it, as
    /// when a task-local is gone.
    DetachedPanic,
    /// It was dropped, at its deadline or with its runtime.
    CutOff,
}

/// What is known of an attempt as it ends.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Facts {
    pub(crate) has_effect: bool,
    pub(crate) is_takeover: bool,
    /// A reconciler began it, and no caller.
    pub(crate) is_resumed: bool,
    pub(crate) is_tracked: bool,
    /// It has entered a step, or an earlier attempt has saved one.
    pub(crate) has_steps: bool,
    /// It has not come as far as an earlier attempt's saved steps.
    pub(crate) is_behind: bool,
    /// The last step that was entered has not succeeded.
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
    use Verdict::{Fail, Free, Record};
    const LAPSE: Verdict = Verdict::Lapse(Lapse::Failure);

    // Only a handler that has seen what was done can refuse the request for good.
    let is_refusal = matches!(exit, Exit::Response { status: ..500, .. })
        && !facts.has_failed_step
        && !facts.is_behind;
    let is_begun = facts.is_takeover || (facts.has_steps && facts.has_effect);
    // To record such a failure would hide half-done work from whoever looks for it.
    let is_half_done = facts.is_resumed || (facts.is_tracked && is_begun && !is_refusal);
    let on_failure = match on_failure {
        OnFailure::Replay | OnFailure::Reject if is_half_done => OnFailure::Lapse,
        other => other,
    };
    let verdict = match (exit, on_failure) {
        (Exit::CutOff, _) => Verdict::Lapse(Lapse::CutOff),
        (Exit::Keep, _) => Record,
        (Exit::TryAgain { is_server_error: true }, OnFailure::Lapse) => LAPSE,
        (Exit::Release | Exit::TryAgain { .. }, _) => Free,
        (Exit::Response { status: ..400, is_recorded: true }, _) => Record,
        // A failure must not bury what a retry or an operator can still resolve.
        (_, OnFailure::Lapse) if facts.has_unresolved_step || facts.has_failed_step => LAPSE,
        _ if facts.has_unresolved_step => Free,
        (Exit::Response { is_recorded: true, .. }, _) if is_half_done && !is_refusal => LAPSE,
        (Exit::Response { is_recorded: true, .. }, _) => Record,

        (Exit::DetachedPanic, OnFailure::Release) => Verdict::Lapse(Lapse::DetachedPanic),
        (_, OnFailure::Release) | (Exit::Response { status: ..500, .. }, OnFailure::Lapse) => Free,
        (_, OnFailure::Lapse) => LAPSE,
        (Exit::Response { status: 401 | 429, .. }, OnFailure::Replay) => Free,
        // The caller is asked to send the same request elsewhere, and so the same key.
        (Exit::Response { status: 307 | 308, .. }, OnFailure::Replay) if !facts.has_effect => Free,
        (Exit::Response { .. }, OnFailure::Replay) => Record,
        (_, OnFailure::Replay | OnFailure::Reject) => Fail,
    };
    match verdict {
        // What this attempt or an earlier one has done must not be forgotten.
        Free if facts.has_effect || facts.is_takeover => LAPSE,
        // The handler's rows may be gone, and then a record must not stand for them.
        Record | Fail if facts.is_unconfirmed => LAPSE,
        verdict => verdict,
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
        let resumed = Facts { is_resumed: true, ..takeover };
        let tracked = Facts { is_tracked: true, has_steps: true, ..effect };
        let tracked_takeover = Facts { is_tracked: true, ..takeover };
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
            (status(201), resumed, [Record; 4]),
            (status(402), resumed, [LAPSE; 4]),
            (Exit::Error, resumed, [LAPSE; 4]),
            (status(402), tracked, [LAPSE, LAPSE, Record, Fail]),
            (status(402), Facts { has_failed_step: true, ..tracked }, [LAPSE; 4]),
            (status(502), tracked, [LAPSE; 4]),
            (recorded(402), tracked, [Record; 4]),
            (recorded(402), Facts { has_failed_step: true, ..resumed }, [LAPSE; 4]),
            (recorded(502), tracked, [LAPSE; 4]),
            (Exit::Error, tracked, [LAPSE; 4]),
            (Exit::Error, tracked_takeover, [LAPSE; 4]),
            (status(402), tracked_takeover, [LAPSE, LAPSE, Record, Fail]),
            (recorded(402), Facts { is_behind: true, ..tracked_takeover }, [LAPSE; 4]),
            (Exit::DetachedPanic, plain, [detached, LAPSE, Fail, Fail]),
            (Exit::CutOff, plain, [Verdict::Lapse(super::Lapse::CutOff); 4]),
        ] {
            assert_eq!(settings.map(|it| decide(exit, it, facts)), expected, "{exit:?} {facts:?}");
        }
    }
}
