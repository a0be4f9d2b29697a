//! One instance's connection to the records of a history.

use std::sync::Arc;

use super::stage::{Point, Stage, State};
use crate::store::{
    Change, Claim, ClaimOutcome, IdempotencyStore, MAX_DURATION, Page, Receipt, Record, RecordId,
    RecordInfo, Resolution, StepWrite, StoreError, StoreErrorKind, StoredResponse,
};

pub(super) const FIRST_RUN: &str = "claims the key, and runs the handler";
pub(super) const TAKEOVER: &str = "takes the key over, and runs the handler again";

pub(super) const RESUME: &str = "resumes the request without its caller";

pub(super) struct StageStore {
    pub(super) stage: Arc<Stage>,
    pub(super) instance: usize,
}

/// Only a fault ends a lease here, and no record expires, so the service's own times do not matter.
fn endless(claim: &Claim) -> Claim {
    claim.clone().with_lease(MAX_DURATION).with_ttl(MAX_DURATION)
}

impl StageStore {
    /// A call at which nothing goes wrong, because it changes nothing that a retry can see.
    async fn read<T>(&self, read: impl FnOnce(&mut State) -> T) -> Result<T, StoreError> {
        self.stage.wait_for_turn(self.instance).await;
        Ok(read(&mut self.stage.state()))
    }

    /// `call` says what the instance tries to do. `apply` also returns what it did, if anything.
    async fn write<T>(
        &self,
        call: &'static str,
        apply: impl FnOnce(&mut State) -> (T, Option<String>),
    ) -> Result<T, StoreError> {
        let Self { stage, instance } = self;
        let name = stage.state().steps.get(instance).map(|it| it.name.clone()).unwrap_or_default();
        let point = |is_after| Point { call: Some(call), name: name.clone(), is_after };
        let error = || StoreError::new(StoreErrorKind::Unavailable, "the crash test made it fail");
        if stage.pass(*instance, point(false)).await.is_some() {
            stage.note(format!("the store fails as instance {instance} tries to {call}"));
            return Err(error().with_may_have_applied(false));
        }
        let (output, deed) = apply(&mut stage.state());
        if let Some(deed) = deed {
            stage.note(format!("instance {instance} {deed}"));
            let mut state = stage.state();
            state.course.push(deed);
            state.is_escalated = false;
        }
        if stage.pass(*instance, point(true)).await.is_some() {
            stage.note("the store's answer is lost");
            return Err(error());
        }
        Ok(output)
    }

    /// A write that applies only while the claim is this instance's.
    async fn write_as_owner(
        &self,
        call: &'static str,
        apply: impl FnOnce(&mut State) -> Option<String>,
    ) -> Result<Receipt, StoreError> {
        self.write(call, |state| {
            let deed = apply(state);
            if deed.is_none() {
                state.lines.push(format!("instance {} is too late to {call}", self.instance));
            }
            (Receipt::new(deed.is_some()), deed)
        })
        .await
    }

    fn note_claim(&self, claim: &Claim) {
        let mut state = self.stage.state();
        state.lease = state.lease.max(claim.lease());
        state.owners.push((self.instance, *claim.owner()));
    }
}

impl IdempotencyStore for StageStore {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        self.note_claim(claim);
        self.write("claim the key", |state| match state.records.claim(&endless(claim)) {
            outcome @ ClaimOutcome::Granted { attempt: 1, .. } => (outcome, Some(FIRST_RUN.into())),
            outcome @ ClaimOutcome::Granted { .. } => (outcome, Some(TAKEOVER.into())),
            outcome => (outcome, None),
        })
        .await
    }

    async fn resume(&self, claim: &Claim, seen: &RecordInfo) -> Result<Receipt, StoreError> {
        self.note_claim(claim);
        self.write_as_owner("resume the request", |state| {
            state.records.resume(&endless(claim), seen).then(|| RESUME.into())
        })
        .await
    }

    async fn save_steps(&self, claim: &Claim, write: &StepWrite) -> Result<Receipt, StoreError> {
        self.write_as_owner("save a step", |state| {
            state.records.save_steps(claim, write).then_some(())?;
            let Some(step) = state.steps.get_mut(&self.instance) else {
                return Some("saves a note on how far it has come".into());
            };
            let verb = if std::mem::take(&mut step.is_starting) { "begins" } else { "saves" };
            Some(format!("{verb} the step `{}`", step.name))
        })
        .await
    }

    async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        self.write_as_owner("save the response", |state| {
            state.records.complete(&endless(claim), response).then(|| "saves the response".into())
        })
        .await
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        // The engine repeats a release on a timer, which must not add points.
        if !self.read(|state| state.records.is_held(claim)).await? {
            return Ok(Receipt::new(false));
        }
        self.write_as_owner("free the key", |state| {
            state.records.release(claim).then(|| "gives the key back, and saves no response".into())
        })
        .await
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.write_as_owner("leave the request", |state| {
            state.records.abandon(claim).then(|| "leaves the request unfinished".into())
        })
        .await
    }

    async fn resolve(&self, resolution: &Resolution) -> Result<Receipt, StoreError> {
        let is_removal = matches!(resolution.change(), Change::Forget);
        let deed = if is_removal { "frees the key" } else { "changes the record" };
        self.write_as_owner("resolve the record", |state| {
            state.records.resolve(resolution).then(|| deed.into())
        })
        .await
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.read(|state| Receipt::new(state.records.renew(&endless(claim)))).await
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        self.read(|state| state.records.lookup(id)).await
    }

    async fn forget(&self, id: &RecordId) -> Result<bool, StoreError> {
        self.read(|state| state.records.forget(id)).await
    }

    async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>, StoreError> {
        self.read(|state| state.records.inspect(id)).await
    }

    async fn unfinished(&self, _: Option<&str>, _: usize) -> Result<Page, StoreError> {
        self.read(|state| state.records.unfinished()).await
    }

    fn check_steps(&self) -> Result<(), StoreError> {
        Ok(())
    }

    fn check_tracking(&self) -> Result<(), StoreError> {
        Ok(())
    }
}
