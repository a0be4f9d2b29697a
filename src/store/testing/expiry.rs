use std::time::Duration;

use super::subject::{LONG, SHORT, Subject, finished, fresh, mismatch, outlast_short, retry};
use crate::store::{ClaimOutcome, RecordState};

pub(super) async fn a_record_expires_and_nothing_extends_it(store: Subject) {
    let replayed = store.grants(fresh().with_ttl(SHORT), 1).await;
    assert!(store.renew(&replayed).await && store.complete(&replayed, b"response").await);
    let abandoned = store.grants(fresh().with_ttl(SHORT), 1).await;
    assert!(store.abandon(&abandoned).await);
    let taken_over = store.grants(fresh().with_ttl(SHORT), 1).await;
    assert!(store.abandon(&taken_over).await);

    // On a slow machine the record has expired by now, and these make and free a new one.
    for claim in [retry(&replayed), retry(&taken_over)] {
        if matches!(store.claim(&claim).await, ClaimOutcome::Granted { .. }) {
            assert!(store.release(&claim).await);
        }
    }
    outlast_short().await;
    assert!(!store.forget(&abandoned).await);
    for claim in [replayed, taken_over, abandoned] {
        assert_eq!(store.lookup(&claim).await, None);
        let next = store.grants(mismatch(&claim), 1).await;
        store.holds(&next, 1, RecordState::Running).await;
    }
}

pub(super) async fn a_record_does_not_expire_while_it_runs(store: Subject) {
    let claim = store.grants(fresh().with_ttl(SHORT), 1).await;
    outlast_short().await;
    assert!(store.renew(&claim).await);
    store.holds(&claim, 1, RecordState::Running).await;
    assert!(store.complete(&claim.clone().with_ttl(LONG), b"late").await);
    store.holds(&claim, 1, finished(b"late")).await;
}

pub(super) async fn the_longest_durations_work(store: Subject) {
    for (ttl, lease) in [(Duration::MAX, LONG), (LONG, Duration::MAX)] {
        let claim = store.grants(fresh().with_ttl(ttl).with_lease(lease), 1).await;
        assert!(store.renew(&claim).await);
        store.holds(&claim, 1, RecordState::Running).await;
        assert!(store.complete(&claim, b"response").await);
        store.holds(&claim, 1, finished(b"response")).await;
        assert!(store.forget(&claim).await);
    }
}
