//! A takeover with no request.

use std::sync::Arc;

use super::{
    ask,
    claims::{check_limits, start_run, untracked_claim},
};
use crate::{
    engine::{
        attempt::Grant,
        detach::Caller,
        host::{Engine, Host},
        run::Run,
        types::{Identity, Refusal, WorkspaceTag},
    },
    format::Label,
    store::{RecordInfo, RecordState},
};

/// The label of a record that may be resumed, as far as a look at it can tell.
pub(crate) fn resumable(engine: &Engine, seen: &RecordInfo) -> Result<Option<Box<Label>>, Refusal> {
    let record = seen.record();
    match record.state() {
        RecordState::Running => return Err(Refusal::InFlight),
        RecordState::Finished(_) => return Err(Refusal::Changed),
        RecordState::Lapsed => {}
    }
    let cipher = engine.settings.cipher.of(seen.id(), record.fingerprint());
    Ok(cipher.read_steps(record.steps()).map_err(Refusal::CannotResume)?.label)
}

/// `label` is what [`resumable`] gave.
pub(crate) async fn resume(
    host: &Arc<impl Host>,
    caller: Caller,
    seen: &RecordInfo,
    label: Option<&Label>,
) -> Result<Run, Refusal> {
    let engine = host.engine();
    let workspace =
        WorkspaceTag::of(label.and_then(Label::workspace).unwrap_or_default().as_bytes());
    let identity = Identity::new(workspace, *seen.id(), *seen.record().fingerprint());
    // A reconciler's own settings must not shorten what the service has promised. A tracked claim
    // sets the finished record's expiry outright, and only a label says how late that must be.
    let mut claim = untracked_claim(engine, &identity).map_err(Refusal::Store)?;
    if let Some(label) = label {
        let tracked_for = engine.settings.tracked_for.unwrap_or_default().max(label.tracked_for);
        let ttl = claim.ttl().max(label.ttl);
        claim = claim.with_ttl(ttl).with_tracking(tracked_for, None);
    }
    caller.open_work(&engine.drain, workspace);
    check_limits(engine, &identity)?;
    let grant = Grant { is_resumed: true, ..ask::resume(engine, &claim, workspace, seen).await? };
    let key = label.and_then(Label::key).unwrap_or_default().as_bytes().into();
    Ok(start_run(host.clone(), caller, key, workspace, claim, grant))
}
