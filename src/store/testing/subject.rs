//! The store under test, and the words that the rules are written in.

use std::time::Duration;

use crate::store::{
    BoxStore, Claim, ClaimOutcome, Fingerprint, IdempotencyStore, Owner, Record, RecordId,
    RecordState, StoredResponse,
};

/// A rule waits for a short time to pass, and relies on a long one not to. So a slow machine
/// fails none of them.
pub(super) const SHORT: Duration = Duration::from_millis(200);
pub(super) const LONG: Duration = Duration::from_secs(600);

pub(super) async fn outlast_short() {
    tokio::time::sleep(SHORT * 2).await;
}

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("random bytes");
    bytes
}

pub(super) fn fresh() -> Claim {
    claim_on(RecordId::from_bytes(random()), Fingerprint::from_bytes(random()))
}

/// The same request from another owner.
pub(super) fn retry(claim: &Claim) -> Claim {
    claim_on(*claim.id(), *claim.fingerprint())
}

/// The same key with another payload.
pub(super) fn mismatch(claim: &Claim) -> Claim {
    let mut fingerprint = *claim.fingerprint().as_bytes();
    fingerprint[31] ^= 1;
    claim_on(*claim.id(), Fingerprint::from_bytes(fingerprint))
}

fn claim_on(id: RecordId, fingerprint: Fingerprint) -> Claim {
    Claim::new(id, fingerprint, Owner::from_bytes(random())).with_ttl(LONG).with_lease(LONG)
}

pub(super) fn finished(response: &[u8]) -> RecordState {
    RecordState::Finished(StoredResponse::from_bytes(response.to_vec()))
}

#[derive(Clone)]
pub(super) struct Subject(pub(super) BoxStore);

impl Subject {
    pub(super) async fn claim(&self, claim: &Claim) -> ClaimOutcome {
        self.0.claim(claim).await.expect("claim")
    }

    pub(super) async fn renew(&self, claim: &Claim) -> bool {
        self.0.renew(claim).await.expect("renew").applied()
    }

    pub(super) async fn complete(&self, claim: &Claim, response: &[u8]) -> bool {
        let response = StoredResponse::from_bytes(response.to_vec());
        self.0.complete(claim, &response).await.expect("complete").applied()
    }

    pub(super) async fn release(&self, claim: &Claim) -> bool {
        self.0.release(claim).await.expect("release").applied()
    }

    pub(super) async fn abandon(&self, claim: &Claim) -> bool {
        self.0.abandon(claim).await.expect("abandon").applied()
    }

    pub(super) async fn lookup(&self, claim: &Claim) -> Option<Record> {
        self.0.lookup(claim.id()).await.expect("lookup")
    }

    pub(super) async fn forget(&self, claim: &Claim) -> bool {
        self.0.forget(claim.id()).await.expect("forget")
    }

    /// Asserts that `claim` is granted as `attempt`, and hands it back.
    pub(super) async fn grants(&self, claim: Claim, attempt: u32) -> Claim {
        assert_eq!(self.claim(&claim).await, ClaimOutcome::granted(attempt));
        claim
    }

    /// Asserts what a lookup, a retry and a mismatch find under `claim`'s id.
    pub(super) async fn holds(&self, claim: &Claim, attempt: u32, state: RecordState) {
        let is_lapsed = state == RecordState::Lapsed;
        let record = Record::new(*claim.fingerprint(), attempt, state);
        for other in [retry(claim).with_takeover(!is_lapsed), mismatch(claim)] {
            assert_eq!(self.claim(&other).await, ClaimOutcome::Existing(record.clone()));
        }
        assert_eq!(self.lookup(claim).await, Some(record));
    }

    pub(super) async fn refuses_writes(&self, claim: &Claim) {
        assert!(!self.renew(claim).await, "a renewal applied");
        assert!(!self.complete(claim, b"refused").await, "a completion applied");
        assert!(!self.release(claim).await, "a release applied");
        assert!(!self.abandon(claim).await, "an abandon applied");
    }
}
