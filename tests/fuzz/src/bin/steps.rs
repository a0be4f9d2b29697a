//! No stored steps or label make a step run in place of a stored one.

#![no_main]

use std::{convert::Infallible, pin::pin};

use futures_util::FutureExt;
use serde_json::Value;
use tower_idempotency::{
    Attempt, IdempotencyStore, Keyring, MemoryStore, RejectionKind, RunError, Runner,
    admin::{Admin, Contents},
    store::{
        Claim, ClaimOutcome, Fingerprint, Receipt, Record, RecordId, RecordInfo, RecordState,
        StepWrite, StoreError, StoredResponse, StoredSteps,
    },
};

/// Grants every claim as a takeover with these steps.
struct Resuming(StoredSteps);

impl IdempotencyStore for Resuming {
    async fn claim(&self, _: &Claim) -> Result<ClaimOutcome, StoreError> {
        Ok(ClaimOutcome::granted_with_steps(2, Some(self.0.clone())))
    }

    async fn save_steps(&self, _: &Claim, write: &StepWrite) -> Result<Receipt, StoreError> {
        // The stored steps are kept. A length may have been written in more bytes than it needs.
        let (stored, steps) = (self.0.as_bytes(), write.steps().as_bytes());
        let is_padded = stored.windows(2).any(|pair| pair[0] >= 0x80 && pair[1] == 0);
        // A note, of the kind 5, stays at the end.
        let notes = (0..stored.len()).filter(|at| stored[*at] == 5);
        let mut ends = notes.chain([stored.len()]);
        assert!(is_padded || ends.any(|end| steps.starts_with(&stored[..end])));
        Ok(Receipt::new(true))
    }

    async fn renew(&self, _: &Claim) -> Result<Receipt, StoreError> {
        Ok(Receipt::new(true))
    }

    async fn complete(&self, _: &Claim, _: &StoredResponse) -> Result<Receipt, StoreError> {
        Ok(Receipt::new(true))
    }

    async fn release(&self, _: &Claim) -> Result<Receipt, StoreError> {
        Ok(Receipt::new(true))
    }

    async fn abandon(&self, _: &Claim) -> Result<Receipt, StoreError> {
        Ok(Receipt::new(true))
    }

    async fn lookup(&self, _: &RecordId) -> Result<Option<Record>, StoreError> {
        Ok(None)
    }

    async fn forget(&self, _: &RecordId) -> Result<bool, StoreError> {
        Ok(false)
    }

    fn has_leases(&self) -> bool {
        false
    }

    fn check_steps(&self) -> Result<(), StoreError> {
        Ok(())
    }
}

libfuzzer_sys::fuzz_target!(|stored: &[u8]| {
    let steps = Some(StoredSteps::from_bytes(stored.to_vec()));
    let record = Record::new(Fingerprint::from_bytes([0; 32]), 1, RecordState::Lapsed);
    let seen = RecordInfo::new(RecordId::new("", "k"), record.with_steps(steps));
    let admin = Admin::new(MemoryStore::new()).encrypt(Keyring::read_only([7; 32]));
    let contents = admin.read(&seen);
    let label = admin.label(&seen);
    assert_eq!(label.is_ok(), contents.is_ok());
    assert!(label.is_err() || label.is_ok_and(|it| it.is_some()) == stored.starts_with(&[1, 4]));

    let has_no_steps = matches!(contents, Ok(Contents::Steps(steps)) if steps.is_empty());
    let job = async move |attempt: Attempt| {
        let first = async || {
            assert!(has_no_steps, "a step ran in place of a stored one");
            Ok::<_, Infallible>(Value::Null)
        };
        attempt.step_once("a", first).await?;
        attempt.step("b", async |_| Ok(Value::Null)).await
    };
    let runner = Runner::builder(Resuming(StoredSteps::from_bytes(stored.to_vec())));
    let runner = runner.encrypt(Keyring::read_only([7; 32])).build().unwrap();
    let mut run = pin!(runner.run("", "k", "", job));
    // Each of the two steps yields once.
    let result = (0..3).find_map(|_| run.as_mut().now_or_never()).expect("nothing else waits");
    if stored.first() != Some(&1) {
        let Err(RunError::Rejected(rejection)) = result else { panic!("an unknown version ran") };
        assert_eq!(rejection.kind(), RejectionKind::StoreUnavailable);
    }
});
