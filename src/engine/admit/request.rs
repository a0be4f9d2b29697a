//! Claims a key, or finds the answer that its request gets in place of a run.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::future::select;
use tokio::time::{Instant, sleep_until};

use super::{
    ask::{self, Claimed, unreadable},
    claims::{check_limits, check_share, new_claim, start_run},
};
use crate::{
    engine::{
        attempt::{Grant, KeyBytes, step_writes},
        detach::Caller,
        host::{Engine, Host},
        run::Run,
        shared::SharedMemory,
        types::{Backoff, Identity, OnMismatch, OnStoreError, Refusal},
    },
    format::Label,
    store::{
        Claim, ClaimOutcome, Record, RecordId, RecordState, StoreError, StoreErrorKind,
        StoredResponse,
    },
};

/// How often a waiting duplicate asks the store, at the least.
const LONGEST_POLL: Duration = Duration::from_millis(250);

pub(crate) enum Admission {
    Run(Run),
    Replay(StoredResponse, Option<SharedMemory>),
    Refused(Refusal),
}

/// `key` is taken if there is to be an attempt. `before_wait` is called before each pause of a duplicate
/// that waits for the first request.
pub(crate) async fn admit(
    host: &Arc<impl Host>,
    caller: Caller,
    identity: &mut Identity,
    key: &mut KeyBytes,
    mut before_wait: impl FnMut(),
) -> Admission {
    let engine = host.engine();
    let mut claim = match new_claim(engine, identity) {
        Ok(claim) => claim,
        Err(error) => return Admission::Refused(Refusal::Store(error)),
    };
    caller.open_work(&engine.drain, identity.workspace);
    let mut waiting = None;
    let mut grant = loop {
        let refusal = match look(engine, identity, &mut claim).await {
            Ok(Claimed::Granted(grant)) => break grant,
            Ok(Claimed::Existing(record, memory)) => match judge(engine, &claim, record) {
                Ok(response) => return Admission::Replay(response, memory),
                Err(refusal) => refusal,
            },
            Err(refusal) => refusal,
        };
        match refusal {
            Refusal::InFlight if !engine.settings.in_flight_wait.is_zero() => {
                before_wait();
                if !Box::pin(wait(engine, claim.id(), &mut waiting)).await || caller.has_left() {
                    return Admission::Refused(Refusal::InFlight);
                }
                // A store may have granted that claim and released it, and the release may come again.
                claim = match new_claim(engine, identity) {
                    Ok(claim) => claim,
                    Err(error) => return Admission::Refused(Refusal::Store(error)),
                };
            }
            Refusal::Store(error) if waiting.is_none() && may_run_unprotected(engine, &error) => {
                match check_limits(engine, identity) {
                    Ok(()) => break Grant::default(),
                    Err(refusal) => return Admission::Refused(refusal),
                }
            }
            refusal => return Admission::Refused(refusal),
        }
    };

    // A new record has its label from the claim, and a takeover keeps the first attempt's.
    let mut label = identity.label.take().filter(|_| grant.progress.label.is_none());
    if grant.number <= 1 && label.is_some() {
        grant.progress.label = label.take();
    }
    let run =
        start_run(host.clone(), caller, std::mem::take(key), identity.workspace, claim, grant);
    if engine.shares.is_some() && identity.tenant != identity.workspace {
        run.attempt().state().rare().tenant = Some(identity.tenant);
    }
    match label {
        Some(label) => Admission::Run(Box::pin(add_label(run, label)).await),
        None => Admission::Run(run),
    }
}

/// For a record from before tracking. If this write fails, the attempt's next one carries the label.
async fn add_label(run: Run, label: Box<Label>) -> Run {
    run.attempt().state().steps.add_label(label);
    let written = step_writes::try_once(run.attempt()).await;
    if written.is_err_and(|error| error.kind() == StoreErrorKind::Full) {
        run.attempt().state().steps.drop_label();
    }
    run
}

/// Makes one try at the claim.
async fn look(
    engine: &Engine,
    identity: &mut Identity,
    claim: &mut Claim,
) -> Result<Claimed, Refusal> {
    // The first release may have stored this key under another id. If so, that record counts.
    if let Some(id) = identity.former_id.take()
        && Box::pin(engine.store.calls(identity.workspace).lookup(&id))
            .await
            .map_err(Refusal::Store)?
            .is_some()
    {
        identity.id = *id;
        *claim = new_claim(engine, identity).map_err(Refusal::Store)?;
    }
    if let Err(refusal) =
        check_limits(engine, identity).and_then(|()| check_share(engine, identity))
    {
        // These lookups must not crowd the store either.
        ask::passage(engine, identity.workspace)?;
        // An engine that takes no new claims still replays.
        match Box::pin(engine.store.calls(identity.workspace).lookup(claim.id()))
            .await
            .map_err(Refusal::Store)?
        {
            Some(record) if *record.state() != RecordState::Lapsed => {
                return Ok(Claimed::Existing(record, None));
            }
            // A takeover makes no new record.
            Some(_) if matches!(refusal, Refusal::WorkspaceFull(_)) => {}
            _ => return Err(refusal),
        }
    }
    match engine.store.claim_at_once(claim) {
        Some(Ok(ClaimOutcome::Existing(record))) => Ok(Claimed::Existing(record, None)),
        Some(outcome) => ask::read(engine, claim, outcome.map_err(Refusal::Store)?, None)
            .inspect_err(|_| engine.release_unused(claim, Instant::now(), identity.workspace)),
        None => Box::pin(ask::ask(engine, claim, identity.workspace)).await,
    }
}

fn may_run_unprotected(engine: &Engine, error: &StoreError) -> bool {
    engine.settings.on_store_error == OnStoreError::RunUnprotected
        && error.kind() != StoreErrorKind::Unreadable
}

/// What a claim gets from the record that stands in its way.
fn judge(engine: &Engine, claim: &Claim, record: Record) -> Result<StoredResponse, Refusal> {
    let (stored, asked) = (*record.fingerprint(), claim.fingerprint());
    let has_lapsed = match record.state() {
        RecordState::Lapsed => true,
        RecordState::Running => record.attempt() > 1,
        RecordState::Finished(_) => false,
    };
    let mismatch = || Refusal::Mismatch {
        is_other_endpoint: stored.endpoint() != asked.endpoint(),
        has_lapsed,
    };
    if stored != *asked && engine.settings.on_mismatch != OnMismatch::Replay {
        return Err(mismatch());
    }
    match record.into_state() {
        RecordState::Finished(response) => {
            let cipher = engine.settings.cipher.of(claim.id(), &stored);
            cipher.decrypt_response(response).map_err(|error| unreadable(claim, error))
        }
        RecordState::Running => Err(Refusal::InFlight),
        // Only the first request itself may take over, and there is no original to replay.
        RecordState::Lapsed if stored != *asked && claim.allows_takeover() => Err(mismatch()),
        RecordState::Lapsed => Err(Refusal::OutcomeUnknown),
    }
}

/// Waits until another claim is worth trying. Returns `false` when the time for waiting is up.
async fn wait(
    engine: &Engine,
    id: &RecordId,
    waiting: &mut Option<Box<(Instant, Backoff)>>,
) -> bool {
    let now = Instant::now();
    let start = (now + engine.settings.in_flight_wait, Backoff::up_to(LONGEST_POLL));
    let (deadline, backoff) = &mut **waiting.get_or_insert_with(|| Box::new(start));
    if now >= *deadline {
        return false;
    }
    let poll = sleep_until((now + backoff.pause()).min(*deadline));
    select(pin!(poll), engine.store.untimed().wait(id)).await;
    true
}
