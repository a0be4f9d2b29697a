//! What happened, as seen from outside the layer. Times count from the start.

use std::{fmt, time::Duration};

use tower_idempotency::{OnFailure, OnLapse, RejectionKind};

#[derive(Debug)]
pub(crate) struct History {
    pub(crate) on_lapse: OnLapse,
    pub(crate) on_failure: OnFailure,
    /// In the order in which they started.
    pub(crate) runs: Vec<Run>,
    pub(crate) answers: Vec<Answer>,
    /// For each claim, in the order in which they were first sent.
    pub(crate) claims: Vec<ClaimLog>,
    pub(crate) has_drained: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Ask {
    pub(crate) workspace: u8,
    pub(crate) key: u8,
    pub(crate) payload: u8,
}

#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub(crate) ask: Ask,
    pub(crate) claim: usize,
    pub(crate) attempt: u32,
    pub(crate) started: Duration,
    pub(crate) end: Option<(Duration, End)>,
    pub(crate) caller_left: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum End {
    Succeeded,
    Failed,
    Dropped,
}

#[derive(Debug, Default)]
pub(crate) struct ClaimLog {
    /// When the store granted or renewed it.
    pub(crate) refreshed: Vec<Duration>,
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
    Rejection(RejectionKind),
}

impl Ask {
    pub(crate) fn shares_key_with(self, other: Self) -> bool {
        (self.workspace, self.key) == (other.workspace, other.key)
    }
}

pub(crate) fn body_of(run: usize) -> String {
    format!("the response of run {run}")
}

impl History {
    /// Runs, takeovers, replays and refused takeovers.
    pub(crate) fn tally(&self) -> [usize; 4] {
        let said =
            |is: fn(&Said) -> bool| self.answers.iter().filter(|answer| is(&answer.said)).count();
        [
            self.runs.len(),
            self.runs.iter().filter(|run| run.attempt > 1).count(),
            said(|said| matches!(said, Said::Response { is_replay: true, .. })),
            said(|said| matches!(said, Said::Rejection(RejectionKind::OutcomeUnknown))),
        ]
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "on lapse {:?}, on failure {:?}", self.on_lapse, self.on_failure)?;
        for (index, run) in self.runs.iter().enumerate() {
            writeln!(f, "{index}: {run:?}\n    {:?}", self.claims[run.claim])?;
        }
        self.answers.iter().try_for_each(|answer| writeln!(f, "{answer:?}"))
    }
}
