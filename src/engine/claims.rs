//! Makes a request's claim, and the attempt that follows if it is granted.

use std::sync::Arc;

use super::{
    admit::Identity,
    ask::Grant,
    attempt::{Attempt, KeyBytes},
    lease::Lease,
    quota::WorkspaceTag,
    shared::{Engine, Host},
    telemetry::{self, Outcome},
};
use crate::store::{Claim, Owner, StoreError, StoreErrorKind, StoredSteps};

pub(super) fn untracked_claim(engine: &Engine, identity: &Identity) -> Result<Claim, StoreError> {
    let mut token = [0; 16];
    if engine.store.has_leases() {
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
        engine
            .settings
            .cipher
            .of(id, fingerprint)
            .encrypt_steps(StoredSteps::encode(Some(label), []))
    });
    Ok(claim.with_tracking(tracked_for, steps.transpose().inspect_err(report)?))
}

pub(super) fn new_attempt(
    host: Arc<dyn Host>,
    key: KeyBytes,
    workspace: WorkspaceTag,
    mut claim: Claim,
    Grant { attempt: number, progress, sent_at }: Grant,
) -> Attempt {
    telemetry::outcome(
        claim.id(),
        if number == 0 { Outcome::Unprotected } else { Outcome::Executed },
    );
    if number > 1 {
        telemetry::takeover(claim.id(), number);
    }
    if let Some(label) = progress.label.as_ref().filter(|_| !claim.is_tracked()) {
        // A record that another instance began to track stays so.
        claim = claim.with_tracking(label.tracked_for, None);
    }
    let attempt = Attempt::new(host, key, workspace, number, Lease::new(claim, sent_at));
    if progress.label.is_some() || !progress.steps.is_empty() {
        attempt.resume(progress);
    }
    attempt
}
