//! The store's calls, as Redis commands.

use std::sync::LazyLock;

use redis::{Cmd, Value, cluster_routing::Slot};

use super::value;
use crate::store::{Change, Claim, RecordId, Resolution, StepWrite, StoredResponse};

const SCRIPT: &str = include_str!("record.lua");
static SCRIPT_HASH: LazyLock<String> =
    LazyLock::new(|| redis::Script::new(SCRIPT).get_hash().to_owned());

#[derive(Clone)]
pub(super) enum Action {
    /// A first claim, which needs no script.
    Create(Claim),
    /// A claim on a record that may be there.
    Contest {
        claim: Claim,
        may_create: bool,
    },
    Complete(Claim, StoredResponse),
    SaveSteps(Claim, StepWrite),
    Renew(Claim),
    Release(Claim),
    Abandon(Claim),
    /// The bare value, which a server gives even while it refuses writes and scripts.
    Get(RecordId),
    Lookup(RecordId),
    /// A lookup with the record's times.
    Inspect(RecordId),
    Resolve(Box<Resolution>),
    Forget(RecordId),
}

#[derive(Clone)]
pub(super) struct Call {
    pub(super) action: Action,
    /// Calls with the same value go in order. Only one claim's calls need to, and a key's many
    /// duplicates must not each wait for a round trip.
    pub(super) sequence: RecordId,
    /// It does not share a script call with others.
    pub(super) is_alone: bool,
    /// It goes to the node that is importing its slot.
    pub(super) is_asking: bool,
    /// The server does not have the script.
    pub(super) sends_script: bool,
}

impl Action {
    pub(super) fn id(&self) -> &RecordId {
        self.subject().map_or_else(|id| id, Claim::id)
    }

    /// The claim, or the id of a call that has none.
    fn subject(&self) -> Result<&Claim, &RecordId> {
        match self {
            Self::Create(claim)
            | Self::Contest { claim, .. }
            | Self::Complete(claim, _)
            | Self::SaveSteps(claim, _)
            | Self::Renew(claim)
            | Self::Release(claim)
            | Self::Abandon(claim) => Ok(claim),
            Self::Get(id) | Self::Lookup(id) | Self::Inspect(id) | Self::Forget(id) => Err(id),
            Self::Resolve(resolution) => Err(resolution.seen().id()),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Complete(_, response) => value::HEAD_LEN + response.as_bytes().len(),
            Self::SaveSteps(_, write) => value::STEPS_AT + write.steps().as_bytes().len(),
            Self::Resolve(it) => it.condition().steps.len() + it.bytes().len(),
            _ => 0,
        }
    }

    pub(super) fn is_read(&self) -> bool {
        matches!(self, Self::Get(_) | Self::Lookup(_) | Self::Inspect(_))
    }

    pub(super) fn needs_replicas(&self) -> bool {
        matches!(
            self,
            Self::Create(_)
                | Self::Contest { .. }
                | Self::Complete(..)
                | Self::SaveSteps(..)
                | Self::Resolve(_)
        )
    }

    /// Whether `reply` reports a write that replicas must have.
    pub(super) fn wrote(&self, reply: &Value) -> bool {
        match (self, reply) {
            (Self::Create(_), reply) => matches!(reply, Value::Nil),
            (Self::Contest { .. }, Value::Array(parts)) => matches!(parts[..], [Value::Int(_), _]),
            _ => self.needs_replicas() && matches!(reply, Value::Int(1..)),
        }
    }

    pub(super) fn slot(&self, prefix: &str) -> Slot {
        Slot::for_key(key(prefix, self.id()))
    }
}

impl Call {
    pub(super) fn new(action: Action) -> Self {
        let sequence = match action.subject() {
            Ok(claim) => std::array::from_fn(|at| claim.id().as_bytes()[at] ^ owner(claim)[at]),
            Err(_) => fastrand::u128(..).to_le_bytes(),
        };
        let sequence = RecordId::from_bytes(sequence);
        Self { action, sequence, is_alone: false, is_asking: false, sends_script: false }
    }

    pub(super) fn is_shareable(&self) -> bool {
        matches!(self.action, Action::Complete(..)) && !self.is_alone && !self.is_asking
    }

    /// A proxy that shards keys sends a script to its first key's server, where the other keys'
    /// claims look lost.
    pub(super) fn may_be_misrouted(&self, reply: &Value) -> bool {
        matches!(reply, Value::Int(0)) && self.is_shareable()
    }

    pub(super) fn command(&self, prefix: &str) -> Cmd {
        let key = key(prefix, self.action.id());
        let mut command = Cmd::with_capacity(11, 256 + self.action.bytes());
        match &self.action {
            Action::Create(_) => command.arg("SET"),
            Action::Get(_) => command.arg("GET"),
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
                .arg((claim.ttl_millis(), claim.lease_millis()))
                .arg((claim.allows_takeover(), may_create)),
            Action::Complete(claim, response) => command.arg(("complete", ending(claim, response))),
            Action::SaveSteps(claim, write) => command
                .arg(("steps", owner(claim), write.attempt(), claim.ttl_millis()))
                .arg(value::numbered_steps(write)),
            Action::Renew(claim) => command.arg(("renew", owner(claim), claim.lease_millis())),
            Action::Release(claim) => command.arg(("release", owner(claim))),
            Action::Abandon(claim) => command.arg(("abandon", owner(claim), claim.grace_millis())),
            Action::Lookup(_) => command.arg("lookup"),
            Action::Inspect(_) => command.arg("inspect"),
            Action::Resolve(resolution) => {
                let change = match resolution.change() {
                    Change::Finish(_) => "finish",
                    Change::Steps(_) => "steps",
                    Change::Forget => "forget",
                };
                let seen = resolution.condition();
                command
                    .arg(("resolve", "no owner", seen.fingerprint, seen.attempt, seen.is_finished))
                    .arg((seen.steps, seen.expires_at))
                    .arg((resolution.ttl_millis(), change, resolution.bytes()))
            }
            Action::Get(_) | Action::Forget(_) => &mut command,
        };
        command
    }
}

/// One script call for many completions. Its reply is an array of theirs.
pub(super) fn completions<'a>(
    prefix: &str,
    calls: impl ExactSizeIterator<Item = &'a Call> + Clone,
) -> Cmd {
    let bytes: usize = calls.clone().map(|call| 128 + call.action.bytes()).sum();
    let mut command = Cmd::with_capacity(4 + 4 * calls.len(), bytes);
    command.arg(script(calls.clone().any(|call| call.sends_script))).arg(calls.len());
    for call in calls.clone() {
        command.arg(&key(prefix, call.action.id())[..]);
    }
    command.arg("complete_all");
    for call in calls {
        if let Action::Complete(claim, response) = &call.action {
            command.arg(ending(claim, response));
        }
    }
    command
}

fn ending(claim: &Claim, response: &StoredResponse) -> ((Vec<u8>, Vec<u8>), u64) {
    (value::completion(claim, response), claim.grace_millis())
}

fn script(in_full: bool) -> (&'static str, &'static str) {
    if in_full { ("EVAL", SCRIPT) } else { ("EVALSHA", &SCRIPT_HASH) }
}

fn key(prefix: &str, id: &RecordId) -> smallvec::SmallVec<[u8; 96]> {
    let mut key = smallvec::SmallVec::from_slice(prefix.as_bytes());
    key.extend_from_slice(&id.to_hex());
    key
}

fn owner(claim: &Claim) -> &[u8] {
    claim.owner().as_bytes()
}
