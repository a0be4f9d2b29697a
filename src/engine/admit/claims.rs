//! What a request and a resume both need: the claim, the engine's own limits, and the run.

use std::sync::Arc;

use crate::{
    engine::{
        attempt::{Attempt, Grant, KeyBytes},
        detach::Caller,
        host::{Engine, Host},
        run::{Run, is_inside_handler},
        types::{
            Identity, Refusal, WorkspaceTag,
            telemetry::{self, Outcome},
        },
    },
    store::{Claim, Owner, StoreError, StoreErrorKind, StoredSteps},
};

pub(super) fn untracked_claim(engine: &Engine, identity: &Identity) -> Result<Claim, StoreError> {
    let mut token = [0; 16];
    if engine.store.has_leases {
        // Processes restored from one snapshot would draw the same numbers from a generator of
        // their own, and each would take the other's claim for its own.
        getrandom::fill(&mut token)
            .map_err(|error| StoreError::new(StoreErrorKind::Unavailable, error))
            .inspect_err(|error| telemetry::store_error(&identity.id, "claim", error))?;
    } else {
        token = fastrand::u128(..).to_ne_bytes();
    }
    Ok(Claim::on_terms(identity.id, identity.fingerprint, Owner::from_bytes(token), engine.terms))
}

pub(super) fn new_claim(engine: &Engine, identity: &mut Identity) -> Result<Claim, StoreError> {
    let claim = untracked_claim(engine, identity)?;
    let Some(tracked_for) = engine.settings.tracked_for else { return Ok(claim) };
    let Identity { id, fingerprint, label, .. } = identity;
    let report = |error: &StoreError| telemetry::store_error(id, "claim", error);
    let steps = label.as_deref_mut().map(|label| {
        (label.tracked_for, label.ttl) = (tracked_for, claim.ttl());
        engine.settings.cipher.of(id, fingerprint).encrypt_steps(StoredSteps::encode(
            Some(label),
            [],
            None,
        ))
    });
    Ok(claim.with_tracking(tracked_for, steps.transpose().inspect_err(report)?))
}

/// Ask after [`Caller::open_work`], so that a drain either waits for the claim or stops it.
pub(super) fn check_limits(engine: &Engine, identity: &Identity) -> Result<(), Refusal> {
    // The drain waits for running handlers, so it must let their sub-requests through.
    if engine.drain.is_draining() && !identity.is_sub_request && !is_inside_handler(engine) {
        return Err(Refusal::Draining);
    }
    if engine.drain.is_at_cap(identity.workspace) { Err(Refusal::TooMuchDetached) } else { Ok(()) }
}

pub(super) fn check_share(engine: &Engine, identity: &Identity) -> Result<(), Refusal> {
    match engine.shares.as_ref().and_then(|shares| shares.wait_for_room(identity.tenant)) {
        // A running handler goes on, with the keys that it needs.
        Some(wait) if !identity.is_sub_request && !is_inside_handler(engine) => {
            Err(Refusal::WorkspaceFull(wait))
        }
        _ => Ok(()),
    }
}

pub(super) fn start_run(
    host: Arc<dyn Host>,
    caller: Caller,
    key: KeyBytes,
    workspace: WorkspaceTag,
    mut claim: Claim,
    grant: Grant,
) -> Run {
    let Grant { number, sent_at, .. } = grant;
    telemetry::outcome(
        claim.id(),
        if number == 0 { Outcome::Unprotected } else { Outcome::Executed },
    );
    if number > 1 {
        telemetry::takeover(claim.id(), number);
    }
    if let Some(label) = grant.progress.label.as_ref().filter(|_| !claim.is_tracked()) {
        // A record that another instance began to track stays so.
        claim = claim.with_tracking(label.tracked_for, None);
    }
    Run::start(Attempt::new(host, key, workspace, claim, grant), caller, sent_at)
}
