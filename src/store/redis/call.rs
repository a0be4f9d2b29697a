//! The store's calls, as Redis commands.

use std::sync::LazyLock;

use redis::{Cmd, Value};

use super::value;
use crate::store::{Change, Claim, RecordId, RecordInfo, Resolution, StepWrite, StoredResponse};

const SCRIPT: &str = include_str!("record.lua");
static SCRIPT_HASH: LazyLock<String> =
    LazyLock::new(|| redis::Script::new(SCRIPT).get_hash().to_owned());

type Key = smallvec::SmallVec<[u8; 96]>;

#[derive(Clone, Copy)]
pub(super) enum Action<'a> {
    /// A first claim, which needs no script.
    Create(&'a Claim),
    /// A claim on a record that may be there.
    Contest {
        claim: &'a Claim,
        may_create: bool,
    },
    Resume(&'a Claim, &'a RecordInfo),
    Complete(&'a Claim, &'a StoredResponse),
    /// A completion that applies only to a first claim's value, and keeps the record for `millis`.
    Swap {
        claim: &'a Claim,
        response: &'a StoredResponse,
        millis: u64,
    },
    SaveSteps(&'a Claim, &'a StepWrite),
    Renew(&'a Claim),
    Release(&'a Claim),
    Abandon(&'a Claim),
    /// The bare value, which a server gives even while it refuses writes and scripts.
    Get(&'a RecordId),
    /// The same, for a value that last had this many bytes.
    GetLarge(&'a RecordId, usize),
    Lookup(&'a RecordId),
    /// A lookup with the record's times.
    Inspect(&'a RecordId),
    Resolve(&'a Resolution),
    Forget(&'a RecordId),
}

#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub(super) action: Action<'a>,
    /// It goes to the node that is importing its slot.
    pub(super) is_asking: bool,
    /// The server does not have the script.
    pub(super) sends_script: bool,
}

impl<'a> Action<'a> {
    pub(super) fn id(&self) -> &'a RecordId {
        match *self {
            Self::Create(claim)
            | Self::Contest { claim, .. }
            | Self::Resume(claim, _)
            | Self::Complete(claim, _)
            | Self::Swap { claim, .. }
            | Self::SaveSteps(claim, _)
            | Self::Renew(claim)
            | Self::Release(claim)
            | Self::Abandon(claim) => claim.id(),
            Self::Get(id)
            | Self::GetLarge(id, _)
            | Self::Lookup(id)
            | Self::Inspect(id)
            | Self::Forget(id) => id,
            Self::Resolve(resolution) => resolution.seen().id(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Complete(_, response) | Self::Swap { response, .. } => {
                value::HEAD_LEN + response.as_bytes().len()
            }
            Self::SaveSteps(_, write) => value::STEPS_AT + write.steps().as_bytes().len(),
            Self::Resolve(it) => it.condition().steps.len() + it.bytes().len(),
            Self::Resume(_, seen) => seen.condition().steps.len(),
            Self::GetLarge(_, bytes) => *bytes,
            _ => 0,
        }
    }

    pub(super) fn is_read(&self) -> bool {
        matches!(self, Self::Get(_) | Self::GetLarge(..) | Self::Lookup(_) | Self::Inspect(_))
    }

    pub(super) fn needs_replicas(&self) -> bool {
        matches!(
            self,
            Self::Create(_)
                | Self::Contest { .. }
                | Self::Resume(..)
                | Self::Complete(..)
                | Self::Swap { .. }
                | Self::SaveSteps(..)
                | Self::Resolve(_)
        )
    }

    /// Whether `reply` reports a write that replicas must have.
    pub(super) fn wrote(&self, reply: &Value) -> bool {
        match (self, reply) {
            (Self::Create(_), reply) => matches!(reply, Value::Nil),
            (Self::Swap { .. }, reply) => matches!(reply, Value::Okay),
            (Self::Contest { .. }, Value::Array(parts)) => matches!(parts[..], [Value::Int(_), _]),
            _ => self.needs_replicas() && matches!(reply, Value::Int(1..)),
        }
    }
}

impl<'a> Call<'a> {
    pub(super) fn new(action: Action<'a>) -> Self {
        Self { action, is_asking: false, sends_script: false }
    }

    pub(super) fn command(&self, prefix: &str) -> Cmd {
        let key = key(prefix, self.action.id());
        let payload = if self.action.is_read() { 0 } else { self.action.bytes() };
        let mut command = Cmd::with_capacity(11, 256 + payload);
        match &self.action {
            Action::Create(_) | Action::Swap { .. } => command.arg("SET"),
            Action::Get(_) | Action::GetLarge(..) => command.arg("GET"),
            Action::Forget(_) => command.arg("DEL"),
            _ => command.arg(script(self.sends_script)).arg(1),
        };
        command.arg(&key[..]);
        match &self.action {
            Action::Create(claim) => {
                let (first, millis) = value::first(claim);
                command.arg((&first[..], "NX", "GET", "PX", millis))
            }
            Action::Contest { claim, may_create } => command
                .arg(("claim", owner(claim), &claim.fingerprint().as_bytes()[..]))
                .arg((claim.unfinished_millis(), claim.lease_millis()))
                .arg((claim.allows_takeover(), may_create))
                .arg(claim.is_tracked().then(|| value::numbered_label(claim))),
            Action::Resume(claim, seen) => {
                let seen = seen.condition();
                let status = if seen.is_lapsed { "lapsed" } else { "not lapsed" };
                command
                    .arg(("resume", owner(claim), status, seen.fingerprint, seen.attempt))
                    .arg((seen.steps, seen.expires_at))
                    .arg((claim.unfinished_millis(), claim.lease_millis()))
            }
            Action::Complete(claim, response) => {
                let (guess, finished) = value::completion(claim, response);
                command.arg(("complete", &guess[..], &finished[..], claim.finished_millis()))
            }
            Action::Swap { claim, response, millis } => {
                let (first, finished) = (value::first(claim).0, value::last(claim, response));
                command.arg((&finished[..], "IFEQ", &first[..], "PX", millis))
            }
            Action::SaveSteps(claim, write) => command
                .arg(("steps", owner(claim), write.attempt(), claim.unfinished_millis()))
                .arg(value::numbered_steps(write)),
            Action::Renew(claim) => command
                .arg(("renew", owner(claim), claim.lease_millis()))
                .arg(claim.is_tracked().then(|| claim.unfinished_millis())),
            Action::Release(claim) => command.arg(("release", owner(claim))),
            Action::Abandon(claim) => {
                command.arg(("abandon", owner(claim), claim.abandoned_millis()))
            }
            Action::Lookup(_) => command.arg("lookup"),
            Action::Inspect(_) => command.arg("inspect"),
            Action::Resolve(resolution) => {
                let change = match resolution.change() {
                    Change::Finish(_) => "finish",
                    Change::Steps(_) => "steps",
                    Change::Forget => "forget",
                };
                let seen = resolution.condition();
                let status = if seen.is_finished { "finished" } else { "lapsed" };
                command
                    .arg(("resolve", "no owner", status, seen.fingerprint, seen.attempt))
                    .arg((seen.steps, seen.expires_at))
                    .arg((resolution.ttl_millis(), resolution.is_ttl_exact()))
                    .arg((change, resolution.bytes()))
            }
            Action::Get(_) | Action::GetLarge(..) | Action::Forget(_) => &mut command,
        };
        command
    }
}

/// A completion's part of a shared script call.
pub(super) struct Completion {
    key: Key,
    guess: value::Encoded,
    finished: value::Encoded,
    kept_millis: u64,
}

impl Completion {
    pub(super) fn new(prefix: &str, claim: &Claim, response: &StoredResponse) -> Self {
        let (guess, finished) = value::completion(claim, response);
        Self { key: key(prefix, claim.id()), guess, finished, kept_millis: claim.finished_millis() }
    }
}

/// Its reply is an array of theirs.
pub(super) fn complete_all(completions: &[Completion]) -> Cmd {
    let bytes = completions.iter().map(|it| 192 + it.finished.len()).sum();
    let mut command = Cmd::with_capacity(4 + 4 * completions.len(), bytes);
    command.arg(script(false)).arg(completions.len());
    for completion in completions {
        command.arg(&completion.key[..]);
    }
    command.arg("complete_all");
    for Completion { guess, finished, kept_millis, .. } in completions {
        command.arg((&guess[..], &finished[..], kept_millis));
    }
    command
}

fn script(in_full: bool) -> (&'static str, &'static str) {
    if in_full { ("EVAL", SCRIPT) } else { ("EVALSHA", &SCRIPT_HASH) }
}

pub(super) fn key(prefix: &str, id: &RecordId) -> Key {
    let mut key = smallvec::SmallVec::from_slice(prefix.as_bytes());
    key.extend_from_slice(&id.to_hex());
    key
}

fn owner(claim: &Claim) -> &[u8] {
    claim.owner().as_bytes()
}
