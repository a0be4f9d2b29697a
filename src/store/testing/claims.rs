use super::subject::{Subject, finished, fresh, mismatch, retry};
use crate::store::{Claim, ClaimOutcome, RecordId, RecordState};

pub(super) async fn a_key_is_granted_once(store: Subject) {
    let claim = fresh();
    assert_eq!(store.lookup(&claim).await, None);
    store.grants(claim.clone(), 1).await;
    store.holds(&claim, 1, RecordState::Running).await;
}

pub(super) async fn records_do_not_touch_each_other(store: Subject) {
    let claim = store.grants(fresh(), 1).await;
    for index in [0, 15] {
        let mut id = *claim.id().as_bytes();
        id[index] ^= 0x20;
        let neighbour = Claim::new(RecordId::from_bytes(id), *claim.fingerprint(), *claim.owner());
        store.grants(neighbour.clone(), 1).await;
        assert!(store.complete(&neighbour, b"neighbour").await);
        assert!(store.forget(&neighbour).await);
    }
    store.holds(&claim, 1, RecordState::Running).await;
}

pub(super) async fn a_response_comes_back_byte_for_byte(store: Subject) {
    for len in [1, 256, 1 << 20] {
        let response: Vec<u8> = (0..=255).cycle().take(len).collect();
        let claim = store.grants(fresh(), 1).await;
        assert!(store.complete(&claim, &response).await);
        store.holds(&claim, 1, finished(&response)).await;
    }
}

pub(super) async fn a_finished_record_never_changes(store: Subject) {
    let claim = store.grants(fresh(), 1).await;
    assert!(store.complete(&claim, b"first").await);
    store.complete(&claim, b"second").await;
    assert!(!store.renew(&claim).await);
    assert!(!store.release(&claim).await);
    assert!(!store.abandon(&claim).await);
    assert!(matches!(store.claim(&claim).await, ClaimOutcome::Existing(_)));
    store.holds(&claim, 1, finished(b"first")).await;
}

pub(super) async fn a_stranger_changes_nothing(store: Subject) {
    let claim = store.grants(fresh(), 1).await;
    store.refuses_writes(&retry(&claim)).await;
    store.holds(&claim, 1, RecordState::Running).await;
    assert!(store.complete(&claim, b"response").await);
    store.refuses_writes(&retry(&claim)).await;
    store.holds(&claim, 1, finished(b"response")).await;
}

pub(super) async fn a_released_key_is_free_for_any_payload(store: Subject) {
    let claim = store.grants(fresh(), 1).await;
    assert!(store.release(&claim).await);
    assert_eq!(store.lookup(&claim).await, None);
    store.grants(mismatch(&claim), 1).await;
}

pub(super) async fn a_write_to_an_absent_record_creates_nothing(store: Subject) {
    let claim = fresh();
    store.refuses_writes(&claim).await;
    assert_eq!(store.lookup(&claim).await, None);
}

pub(super) async fn every_call_is_safe_to_send_twice(store: Subject) {
    let first = store.grants(store.grants(fresh(), 1).await, 1).await;
    assert!(store.renew(&first).await && store.renew(&first).await);
    assert!(store.release(&first).await);

    // A copy may arrive after the next owner's claim.
    let second = store.grants(retry(&first), 1).await;
    store.release(&first).await;
    assert!(store.abandon(&second).await);
    let third = store.grants(store.grants(retry(&first), 2).await, 2).await;
    store.abandon(&second).await;

    assert!(store.complete(&third, b"response").await && store.complete(&third, b"response").await);
    store.holds(&first, 2, finished(b"response")).await;
}

pub(super) async fn a_forgotten_key_is_new(store: Subject) {
    let running = store.grants(fresh(), 1).await;
    assert!(store.forget(&running).await);
    assert!(!store.forget(&running).await);

    let next = store.grants(mismatch(&running), 1).await;
    store.refuses_writes(&running).await;
    assert!(store.complete(&next, b"response").await);
    assert!(store.forget(&next).await);
    assert_eq!(store.lookup(&next).await, None);
}
