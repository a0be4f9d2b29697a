use futures_util::future::{join, join_all};

use super::subject::{LONG, SHORT, Subject, finished, fresh, mismatch, outlast_short, retry};
use crate::store::{Claim, ClaimOutcome, IdempotencyStore, RecordState, StepWrite, StoredSteps};

fn steps(bytes: &[u8]) -> Option<StoredSteps> {
    Some(StoredSteps::from_bytes(bytes.to_vec()))
}

impl Subject {
    /// Makes write `number` of an attempt.
    pub(super) async fn save(
        &self,
        claim: &Claim,
        attempt: u32,
        number: u32,
        bytes: &[u8],
    ) -> bool {
        self.0.check_steps().expect("check_steps");
        let write = StepWrite::new(attempt, number, StoredSteps::from_bytes(bytes.to_vec()));
        self.0.save_steps(claim, &write).await.expect("save_steps").applied()
    }

    pub(super) async fn steps(&self, claim: &Claim) -> Option<StoredSteps> {
        self.lookup(claim).await.expect("a record").steps().cloned()
    }

    /// Asserts that a retry is granted as `attempt`, with these steps.
    pub(super) async fn resumes(
        &self,
        claim: &Claim,
        attempt: u32,
        steps: Option<StoredSteps>,
    ) -> Claim {
        let next = retry(claim);
        assert_eq!(self.claim(&next).await, ClaimOutcome::granted_with_steps(attempt, steps));
        next
    }

    pub(super) async fn let_lapse(&self, claim: &Claim) {
        if self.0.has_leases() {
            outlast_short().await;
        } else {
            assert!(self.abandon(claim).await);
        }
    }
}

pub(super) async fn steps_come_back_byte_for_byte_with_each_takeover(store: Subject) {
    for len in [1, 256, 1 << 20] {
        let bytes: Vec<u8> = (0..=255).cycle().take(len).collect();
        let first = store.grants(fresh(), 1).await;
        assert!(
            store.save(&first, 1, 1, b"replaced").await && store.save(&first, 1, 2, &bytes).await
        );
        assert!(store.renew(&first).await);
        assert_eq!(store.steps(&first).await, steps(&bytes));
        assert!(store.abandon(&first).await);

        let second = store.resumes(&first, 2, steps(&bytes)).await;
        assert_eq!(store.claim(&second).await, ClaimOutcome::granted_with_steps(2, steps(&bytes)));
        assert!(store.release(&second).await);
        assert_eq!(store.steps(&first).await, steps(&bytes));

        let third = store.resumes(&first, 3, steps(&bytes)).await;
        assert!(store.save(&third, 3, 1, b"third").await);
        assert_eq!(store.steps(&first).await, steps(b"third"));
    }
}

pub(super) async fn a_record_with_steps_is_running_and_can_be_finished(store: Subject) {
    let claim = store.grants(fresh(), 1).await;
    assert!(store.save(&claim, 1, 1, b"steps").await);
    for other in [retry(&claim), mismatch(&claim)] {
        let ClaimOutcome::Existing(record) = store.claim(&other).await else { panic!("granted") };
        assert_eq!(*record.state(), RecordState::Running);
    }
    assert!(store.complete(&claim, b"response").await);
    assert!(!store.save(&claim, 1, 2, b"late").await);
    store.holds(&claim, 1, finished(b"response")).await;
}

pub(super) async fn only_the_owner_writes_steps(store: Subject) {
    let stale = fresh().with_lease(SHORT);
    assert!(!store.save(&stale, 1, 1, b"absent").await);
    assert_eq!(store.lookup(&stale).await, None);

    store.grants(stale.clone(), 1).await;
    assert!(!store.save(&retry(&stale), 1, 1, b"stranger").await);
    store.let_lapse(&stale).await;
    let successor = store.grants(retry(&stale), 2).await;
    assert!(!store.save(&stale, 1, 1, b"stale").await);
    assert!(store.abandon(&successor).await);
    assert!(!store.save(&successor, 2, 1, b"abandoned").await);

    // A delayed copy of a claim can win the key back for an attempt that has missed another's steps.
    store.grants(stale.clone().with_lease(LONG), 3).await;
    assert!(!store.save(&stale, 1, 2, b"from attempt 1").await);
    assert_eq!(store.steps(&stale).await, None);
}

pub(super) async fn a_delayed_copy_of_a_step_write_changes_nothing(store: Subject) {
    let claim = store.grants(fresh(), 1).await;
    for (number, bytes) in [(1, b"one"), (10, b"ten"), (10, b"ten"), (1, b"one"), (2, b"two")] {
        assert!(store.save(&claim, 1, number, bytes).await);
    }
    assert_eq!(store.steps(&claim).await, steps(b"ten"));
}

pub(super) async fn steps_go_with_their_record(store: Subject) {
    let mut claims = Vec::new();
    for ttl in [LONG, LONG, SHORT, SHORT] {
        let claim = store.grants(fresh().with_ttl(ttl), 1).await;
        assert!(store.save(&claim, 1, 9, b"old").await);
        claims.push(claim);
    }
    assert!(store.forget(&claims[0]).await && store.release(&claims[1]).await);
    assert!(store.abandon(&claims[2]).await && store.complete(&claims[3], b"response").await);
    outlast_short().await;

    for old in claims {
        let new = store.grants(retry(&old), 1).await;
        assert_eq!(store.steps(&new).await, None);
        assert!(store.abandon(&new).await);
        store.resumes(&new, 2, None).await;
    }
    let old = store.grants(fresh(), 1).await;
    assert!(store.save(&old, 1, 9, b"old").await && store.forget(&old).await);
    let new = store.grants(retry(&old), 1).await;
    assert!(store.save(&new, 1, 1, b"new").await);
    assert_eq!(store.steps(&new).await, steps(b"new"));
}

pub(super) async fn a_step_write_keeps_the_record_for_a_full_ttl(store: Subject) {
    let extended = store.grants(fresh().with_ttl(SHORT), 1).await;
    assert!(store.save(&extended.clone().with_ttl(LONG), 1, 1, b"steps").await);
    let long = store.grants(fresh(), 1).await;
    assert!(store.save(&long.clone().with_ttl(SHORT), 1, 1, b"steps").await);
    // Grace moves the expiry too, and the steps must stay.
    let graced = store.grants(fresh().with_ttl(SHORT), 1).await;
    assert!(store.save(&graced, 1, 1, b"steps").await);

    let claims = [extended, long.with_ttl(SHORT), graced.with_ttl(LONG)];
    for claim in &claims {
        assert!(store.abandon(claim).await);
    }
    outlast_short().await;
    for claim in &claims {
        store.resumes(claim, 2, steps(b"steps")).await;
    }
}

pub(super) async fn a_takeover_has_every_step_write_that_applied(store: Subject) {
    let lapsed = join_all((0..32).map(|_| store.grants(fresh().with_lease(SHORT), 1))).await;
    outlast_short().await;
    for claim in lapsed {
        let (writer, owner) = (store.clone(), claim.clone());
        let write = tokio::spawn(async move { writer.save(&owner, 1, 1, b"late").await });
        let (outcome, is_written) = join(store.claim(&retry(&claim)), write).await;
        let expected = steps(b"late").filter(|_| is_written.expect("a racing call"));
        assert_eq!(store.steps(&claim).await, expected);
        if let ClaimOutcome::Granted { steps, .. } = outcome {
            assert_eq!(steps, expected);
        }
    }
}
