//! Brings a claim to the store, unless a duplicate is doing so or the store cannot take it.

use std::sync::Arc;

use tokio::time::{Instant, timeout};

use crate::{
    engine::{
        attempt::Grant,
        host::Engine,
        shared::{ClaimEnd, Passage, Role, SharedAnswer, SharedMemory},
        types::{OnStoreError, Refusal, WorkspaceTag, telemetry},
    },
    store::{Claim, ClaimOutcome, Record, RecordInfo, RecordState, StoreError, StoreErrorKind},
};

const NOT_ASKED: Refusal = Refusal::NotAsked(StoreErrorKind::Unavailable);

/// A [`ClaimOutcome`] whose steps have been read.
pub(super) enum Claimed {
    Granted(Grant),
    Existing(Record, Option<SharedMemory>),
}

/// For any store but the one in memory, which never keeps a claim waiting.
pub(super) async fn ask(
    engine: &Engine,
    claim: &Claim,
    workspace: WorkspaceTag,
) -> Result<Claimed, Refusal> {
    let leader = loop {
        let answer = match engine.duplicates.join(*claim.id()) {
            Role::Leader(leader) => break leader,
            Role::Follower(answer) => answer,
        };
        // A leader makes two store calls at most. If it takes longer, nobody is polling its future.
        let Ok(answer) = timeout(engine.store.timeout * 2, answer).await else {
            return Box::pin(ask_alone(engine, claim, workspace)).await;
        };
        match answer {
            // The leader could not take over, but this claim can, so it asks for itself.
            Ok(SharedAnswer::Existing(record, _)) if may_take_over(claim, &record) => {}
            Ok(SharedAnswer::Existing(record, memory)) => {
                return Ok(Claimed::Existing(record, memory));
            }
            Ok(SharedAnswer::Unavailable(kind)) => return Err(Refusal::NotAsked(kind)),
            Ok(SharedAnswer::Overloaded) => return Err(Refusal::StoreOverloaded),
            Err(_) => {}
        }
    };
    let mut claimed = ask_alone(engine, claim, workspace).await;
    leader.share(|| match &mut claimed {
        Ok(Claimed::Granted(Grant { number, .. })) => {
            let record = Record::new(*claim.fingerprint(), *number, RecordState::Running);
            Some(SharedAnswer::Existing(record, None))
        }
        Ok(Claimed::Existing(record, memory)) => {
            decrypt_once(engine, claim, record);
            Some(SharedAnswer::Existing(
                record.clone(),
                Some(memory.insert(Arc::default()).clone()),
            ))
        }
        Err(Refusal::Store(error)) => Some(SharedAnswer::Unavailable(error.kind())),
        Err(Refusal::NotAsked(kind)) => Some(SharedAnswer::Unavailable(*kind)),
        Err(Refusal::StoreOverloaded) => Some(SharedAnswer::Overloaded),
        Err(_) => None,
    });
    claimed
}

/// Takes over a record that is as it was seen.
pub(super) async fn resume(
    engine: &Engine,
    claim: &Claim,
    workspace: WorkspaceTag,
    seen: &RecordInfo,
) -> Result<Grant, Refusal> {
    if pass_gate(engine, claim, workspace).await?.is_some()
        || engine.releases.forbids_takeover(claim.id())
    {
        return Err(Refusal::Changed);
    }
    let record = seen.record();
    let call = async {
        Ok(match engine.store.calls(workspace).resume(claim, seen).await?.applied() {
            true => ClaimOutcome::granted_with_steps(
                record.attempt().saturating_add(1),
                record.steps().cloned(),
            ),
            false => ClaimOutcome::Existing(record.clone()),
        })
    };
    match send(engine, claim, workspace, call).await {
        Ok(Claimed::Granted(grant)) => Ok(grant),
        Ok(Claimed::Existing(..)) => Err(Refusal::Changed),
        Err(Refusal::Store(error)) => Err(Refusal::CannotResume(error)),
        Err(refusal) => Err(refusal),
    }
}

/// Fails if the gate lets the request make no call at all.
pub(super) fn passage(engine: &Engine, workspace: WorkspaceTag) -> Result<Passage, Refusal> {
    match engine.store.gate.passage(workspace) {
        Passage::Overloaded => Err(Refusal::StoreOverloaded),
        // A request may run unprotected only once the store has failed that very request.
        Passage::Silent if engine.settings.on_store_error != OnStoreError::RunUnprotected => {
            Err(NOT_ASKED)
        }
        passage => Ok(passage),
    }
}

/// Returns the record if the gate has had it looked up, and it is one that no claim could change.
async fn pass_gate(
    engine: &Engine,
    claim: &Claim,
    workspace: WorkspaceTag,
) -> Result<Option<Record>, Refusal> {
    if passage(engine, workspace)? == Passage::Claim {
        return Ok(None);
    }
    let sent = engine.store.gate.sending();
    let found = engine.store.calls(workspace).lookup(claim.id()).await.map_err(Refusal::Store)?;
    engine.store.gate.note_lookup(sent);
    match found {
        Some(record) if *record.state() != RecordState::Lapsed => Ok(Some(record)),
        _ if engine.store.gate.may_claim() => Ok(None),
        _ => Err(NOT_ASKED),
    }
}

async fn ask_alone(
    engine: &Engine,
    claim: &Claim,
    workspace: WorkspaceTag,
) -> Result<Claimed, Refusal> {
    if let Some(record) = pass_gate(engine, claim, workspace).await? {
        return Ok(Claimed::Existing(record, None));
    }
    // An earlier claim of ours timed out and its release is pending, so do not take over.
    let is_guarded = engine.releases.forbids_takeover(claim.id());
    let claim = if is_guarded { &claim.clone().with_takeover(false) } else { claim };
    match send(engine, claim, workspace, engine.store.calls(workspace).claim(claim)).await? {
        Claimed::Existing(record, _) if is_guarded && *record.state() == RecordState::Lapsed => {
            Err(Refusal::BeingReleased)
        }
        claimed => Ok(claimed),
    }
}

async fn send(
    engine: &Engine,
    claim: &Claim,
    workspace: WorkspaceTag,
    call: impl Future<Output = Result<ClaimOutcome, StoreError>>,
) -> Result<Claimed, Refusal> {
    let (gate, sent) = (&engine.store.gate, engine.store.gate.sending());
    let unused = Unused { engine, claim, workspace, sent_at: sent.at };
    let lease_start = engine.store.has_leases.then_some(sent.at);
    let claimed = match call.await {
        Ok(outcome @ ClaimOutcome::Granted { .. }) => {
            gate.note_claim(sent, ClaimEnd::Granted);
            if lease_start.is_some_and(|at| at.elapsed() >= claim.lease()) {
                return Err(Refusal::LapsedBeforeStart);
            }
            Ok(read(engine, claim, outcome, lease_start)?)
        }
        Ok(ClaimOutcome::Existing(record)) => {
            gate.note_claim(sent, ClaimEnd::Found);
            Ok(Claimed::Existing(record, None))
        }
        Err(error) if error.may_have_applied() => {
            gate.note_claim(sent, ClaimEnd::Unanswered);
            return Err(Refusal::Store(error));
        }
        Err(error) => {
            if error.kind() == StoreErrorKind::Full {
                gate.note_claim(sent, ClaimEnd::Full);
            }
            Err(Refusal::Store(error))
        }
    };
    // Either a run takes charge of the claim, or the store does not hold it.
    std::mem::forget(unused);
    claimed
}

/// If this fails, the claim was granted and must be released.
pub(super) fn read(
    engine: &Engine,
    claim: &Claim,
    outcome: ClaimOutcome,
    sent_at: Option<Instant>,
) -> Result<Claimed, Refusal> {
    match outcome {
        ClaimOutcome::Granted { attempt, steps } => {
            let cipher = engine.settings.cipher.of(claim.id(), claim.fingerprint());
            let progress =
                cipher.read_steps(steps.as_ref()).map_err(|error| unreadable(claim, error))?;
            Ok(Claimed::Granted(Grant {
                number: attempt.max(1),
                is_resumed: false,
                progress,
                sent_at,
            }))
        }
        ClaimOutcome::Existing(record) => Ok(Claimed::Existing(record, None)),
    }
}

/// A claim that the store may hold with no run behind it. Dropping this releases it.
struct Unused<'a> {
    engine: &'a Engine,
    claim: &'a Claim,
    workspace: WorkspaceTag,
    sent_at: Instant,
}

impl Drop for Unused<'_> {
    fn drop(&mut self) {
        self.engine.release_unused(self.claim, self.sent_at, self.workspace);
    }
}

fn may_take_over(claim: &Claim, record: &Record) -> bool {
    *record.state() == RecordState::Lapsed
        && claim.allows_takeover()
        && record.fingerprint() == claim.fingerprint()
}

/// A response that does not decrypt is left for each duplicate to report.
fn decrypt_once(engine: &Engine, claim: &Claim, record: &mut Record) {
    let cipher = engine.settings.cipher.of(claim.id(), record.fingerprint());
    if let RecordState::Finished(response) = record.state()
        && let Ok(clear) = cipher.decrypt_response(response.clone())
    {
        *record =
            Record::new(*record.fingerprint(), record.attempt(), RecordState::Finished(clear));
    }
}

#[cold]
pub(super) fn unreadable(claim: &Claim, error: StoreError) -> Refusal {
    telemetry::store_error(claim.id(), "claim", &error);
    Refusal::Store(error)
}
