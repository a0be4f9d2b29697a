//! What happened, as seen from outside the layer. Times count from the start.

use std::{fmt, time::Duration};

use tower_idempotency::{OnFailure, OnLapse, RejectionKind};

#[derive(Debug)]
pub(crate) struct History {
    pub(crate) on_lapse: OnLapse,
    pub(crate) on_failure: OnFailure,
    pub(crate) requests: Vec<RequestLog>,
    /// In the order in which they started.
    pub(crate) runs: Vec<Run>,
    pub(crate) answers: Vec<Answer>,
    /// For each claim, in the order in which they were first sent.
    pub(crate) claims: Vec<ClaimLog>,
    /// In the order in which they started.
    pub(crate) step_runs: Vec<StepRun>,
    pub(crate) step_results: Vec<StepResult>,
    pub(crate) has_drained: bool,
    /// Whether it is one of the histories in `stalls`.
    pub(crate) has_only_stalls: bool,
    /// When store calls stopped going wrong at random.
    pub(crate) healed: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Entry {
    Layer,
    Runner,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Ask {
    pub(crate) entry: Entry,
    pub(crate) workspace: u8,
    pub(crate) key: u8,
    pub(crate) payload: u8,
    /// How often the key has been forgotten before.
    pub(crate) life: u8,
}

/// A request to the layer, or a job for a runner.
#[derive(Clone, Debug)]
pub(crate) struct RequestLog {
    pub(crate) ask: Ask,
    pub(crate) sent: Duration,
    pub(crate) caller_left: Option<Duration>,
    /// Whether the layer sent a claim for it from behind the shield.
    pub(crate) has_shielded_claim: bool,
    pub(crate) middleware_ended: Option<Duration>,
    pub(crate) middleware_dropped: Option<Duration>,
}

#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub(crate) ask: Ask,
    pub(crate) request: usize,
    pub(crate) claim: usize,
    pub(crate) attempt: u32,
    /// Whether its `Attempt` said that it was a takeover.
    pub(crate) is_told: bool,
    pub(crate) has_marked: bool,
    /// The step that it has entered and not got past.
    pub(crate) in_step: Option<usize>,
    pub(crate) started: Duration,
    pub(crate) end: Option<(Duration, End)>,
}

/// One call of a step's closure. Its value is its place in the history.
#[derive(Clone, Debug)]
pub(crate) struct StepRun {
    pub(crate) run: usize,
    pub(crate) step: usize,
    pub(crate) has_effect: bool,
    /// How many closures had been called when its value was first in the store.
    pub(crate) stored_after: Option<usize>,
}

/// What a handler got from a step, other than the closure's own error.
#[derive(Clone, Debug)]
pub(crate) struct StepResult {
    pub(crate) run: usize,
    pub(crate) step: usize,
    pub(crate) value: Result<usize, RejectionKind>,
    /// Whether the value had been in the store by then.
    pub(crate) was_stored: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum End {
    Succeeded,
    /// With a 4xx.
    Declined,
    /// With a 5xx or an error.
    Failed,
    Panicked,
    Dropped,
}

#[derive(Debug, Default)]
pub(crate) struct ClaimLog {
    /// When the store granted or renewed it.
    pub(crate) refreshed: Vec<Duration>,
    /// In a move, the store that it was last sent to. What it holds in the other is not noted.
    pub(crate) side: usize,
    /// When one of its calls was held up or failed.
    pub(crate) hindered: Vec<Duration>,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) ask: Ask,
    pub(crate) at: Duration,
    pub(crate) said: Said,
    /// Sent after every fault has healed and all work has had time to end.
    pub(crate) is_probe: bool,
}

#[derive(Debug)]
pub(crate) enum Said {
    Response { run: usize, status: u16, body: String, is_replay: bool },
    Rejection { kind: RejectionKind, should_retry: bool },
}

impl Ask {
    pub(crate) fn shares_key_with(self, other: Self) -> bool {
        Self { payload: other.payload, ..self } == other
    }
}

impl End {
    pub(crate) fn is_failure(self) -> bool {
        matches!(self, Self::Declined | Self::Failed | Self::Panicked)
    }
}

impl RequestLog {
    pub(crate) fn new(ask: Ask, sent: Duration) -> Self {
        Self {
            ask,
            sent,
            caller_left: None,
            has_shielded_claim: false,
            middleware_ended: None,
            middleware_dropped: None,
        }
    }
}

pub(crate) fn body_of(run: usize) -> String {
    format!("the response of run {run}")
}

impl History {
    /// How often each thing happened that the checker would be idle without.
    pub(crate) fn tally(&self) -> [(&'static str, usize); 13] {
        let answers = |is: fn(&Answer) -> bool| self.answers.iter().filter(|one| is(one)).count();
        let runs = |is: fn(&Run) -> bool| self.runs.iter().filter(|run| is(run)).count();
        let saved =
            |request: &&RequestLog| request.caller_left.and(request.middleware_ended).is_some();
        let results = |is: &dyn Fn(&StepResult) -> bool| {
            self.step_results.iter().filter(|one| is(one)).count()
        };
        let is_resumed = |result: &StepResult| {
            result.value.is_ok_and(|value| self.step_runs[value].run != result.run)
        };
        [
            ("runs of a step", self.step_runs.len()),
            ("resumed steps", results(&is_resumed)),
            (
                "resumed steps of a job",
                results(&|one| is_resumed(one) && self.runs[one.run].ask.entry == Entry::Runner),
            ),
            ("unknown steps", results(&|one| one.value == Err(RejectionKind::OutcomeUnknown))),
            ("keys that a stall kept from starting", crate::stalls::first_chances(self).count()),
            ("runs", self.runs.len()),
            ("takeovers", runs(|run| run.attempt > 1)),
            ("replays", answers(Answer::is_replay)),
            (
                "refused takeovers",
                answers(|answer| {
                    matches!(
                        answer.said,
                        Said::Rejection { kind: RejectionKind::OutcomeUnknown, .. }
                    )
                }),
            ),
            (
                "failures after a marked effect",
                runs(|run| run.has_marked && run.end.is_some_and(|(_, end)| end.is_failure())),
            ),
            ("hang-ups that middleware outlived", self.requests.iter().filter(saved).count()),
            ("runs of a job", runs(|run| run.ask.entry == Entry::Runner)),
            (
                "replays of a job",
                answers(|answer| answer.ask.entry == Entry::Runner && answer.is_replay()),
            ),
        ]
    }
}

impl Answer {
    fn is_replay(&self) -> bool {
        matches!(self.said, Said::Response { is_replay: true, .. })
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "on lapse {:?}, on failure {:?}", self.on_lapse, self.on_failure)?;
        for (index, request) in self.requests.iter().enumerate() {
            writeln!(f, "request {index}: {request:?}")?;
        }
        for (index, run) in self.runs.iter().enumerate() {
            writeln!(f, "run {index}: {run:?}\n    {:?}", self.claims[run.claim])?;
        }
        for (index, run) in self.step_runs.iter().enumerate() {
            writeln!(f, "value {index}: {run:?}")?;
        }
        self.step_results.iter().try_for_each(|result| writeln!(f, "{result:?}"))?;
        self.answers.iter().try_for_each(|answer| writeln!(f, "{answer:?}"))
    }
}
