//! Brings a claim to the store, unless a duplicate is doing so or the store cannot take it.

use std::sync::Arc;

use tokio::time::{Instant, timeout};

use crate::{
    engine::{
        attempt::Grant,
        host::Engine,
        shared::{Role, Room, SharedAnswer, SharedMemory},
        types::{Refusal, WorkspaceTag, telemetry},
    },
    store::{Claim, ClaimOutcome, Record, RecordInfo, RecordState, StoreError, StoreErrorKind},
};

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
        let Ok(answer) = timeout(engine.store.timeout() * 2, answer).await else {
            return Box::pin(ask_alone(engine, claim, workspace)).await;
        };
        match answer {
            // The leader could not take over, but this claim can, so it asks for itself.
            Ok(SharedAnswer::Existing(record, _)) if may_take_over(claim, &record) => {}
            Ok(SharedAnswer::Existing(record, memory)) => {
                return Ok(Claimed::Existing(record, memory));
            }
            Ok(SharedAnswer::Failed(kind)) => {
                return Err(Refusal::Store(StoreError::new(kind, "a duplicate's claim failed")));
            }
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
        Err(Refusal::Store(error)) => Some(SharedAnswer::Failed(error.kind())),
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
    check_room(engine, claim).await?;
    if engine.undo.forbids_takeover(claim.id()) {
        return Err(Refusal::Changed);
    }
    let record = seen.record();
    let call = async {
        Ok(match engine.store.resume(claim, seen).await?.applied() {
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

async fn check_room(engine: &Engine, claim: &Claim) -> Result<(), Refusal> {
    match engine.undo.room() {
        Room::Yes => Ok(()),
        Room::IfStoreAnswers => {
            engine.store.lookup(claim.id()).await.map(drop).map_err(Refusal::Store)
        }
        Room::No => Err(unavailable("it has yet to answer earlier claims")),
    }
}

async fn ask_alone(
    engine: &Engine,
    claim: &Claim,
    workspace: WorkspaceTag,
) -> Result<Claimed, Refusal> {
    check_room(engine, claim).await?;
    let (pace, under_way, sent_at) = (&engine.pace, engine.store.under_way(), Instant::now());
    if !pace.allows(under_way) {
        return Err(Refusal::StoreOverloaded);
    }
    // An earlier claim of ours timed out and its release is pending, so do not take over.
    let cautious =
        engine.undo.forbids_takeover(claim.id()).then(|| claim.clone().with_takeover(false));
    let claim = cautious.as_ref().unwrap_or(claim);
    let claimed = send(engine, claim, workspace, engine.store.claim(claim)).await?;
    match &claimed {
        Claimed::Granted(_) => pace.note_granted(under_way, sent_at.elapsed()),
        Claimed::Existing(record, _)
            if *record.state() == RecordState::Lapsed && cautious.is_some() =>
        {
            return Err(Refusal::BeingReleased);
        }
        Claimed::Existing(..) => {}
    }
    Ok(claimed)
}

async fn send(
    engine: &Engine,
    claim: &Claim,
    workspace: WorkspaceTag,
    call: impl Future<Output = Result<ClaimOutcome, StoreError>>,
) -> Result<Claimed, Refusal> {
    let sent_at = Instant::now();
    let unanswered = Unanswered { engine, claim, workspace, sent_at };
    let sent_at = engine.store.has_leases().then_some(sent_at);
    let claimed = match call.await {
        // The process was paused, and another attempt may have run meanwhile.
        Ok(ClaimOutcome::Granted { .. })
            if sent_at.is_some_and(|at| at.elapsed() >= claim.lease()) =>
        {
            return Err(Refusal::LapsedBeforeStart);
        }
        Ok(outcome) => {
            engine.undo.note_answer(matches!(outcome, ClaimOutcome::Granted { .. }));
            Ok(read(engine, claim, outcome, sent_at)?)
        }
        Err(error) if error.may_have_applied() => return Err(Refusal::Store(error)),
        Err(error) => Err(Refusal::Store(error)),
    };
    std::mem::forget(unanswered);
    claimed
}

/// If this fails, the claim was granted and must be undone.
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

/// A claim that the store may hold with no run behind it. It is undone unless it is forgotten.
struct Unanswered<'a> {
    engine: &'a Engine,
    claim: &'a Claim,
    workspace: WorkspaceTag,
    sent_at: Instant,
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.engine.undo(self.claim, self.sent_at, self.workspace);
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

fn unavailable(cause: &'static str) -> Refusal {
    Refusal::Store(StoreError::new(StoreErrorKind::Unavailable, cause))
}

#[cold]
pub(super) fn unreadable(claim: &Claim, error: StoreError) -> Refusal {
    telemetry::store_error(claim.id(), "claim", &error);
    Refusal::Store(error)
}
