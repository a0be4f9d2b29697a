use super::subject::{LONG, SHORT, Subject, finished, fresh, outlast_short, retry};
use crate::store::{IdempotencyStore, RecordState};

pub(super) async fn only_the_same_request_takes_over(store: Subject) {
    let first = store.grants(fresh(), 1).await;
    assert!(store.abandon(&first).await);
    store.refuses_writes(&first).await;
    store.holds(&first, 1, RecordState::Lapsed).await;
    store.grants(retry(&first), 2).await;
    store.holds(&first, 2, RecordState::Running).await;
}

pub(super) async fn a_released_takeover_is_abandoned(store: Subject) {
    let first = store.grants(fresh(), 1).await;
    assert!(store.abandon(&first).await);
    let second = store.grants(retry(&first), 2).await;
    assert!(store.release(&second).await);
    store.holds(&first, 2, RecordState::Lapsed).await;
    store.grants(retry(&first), 3).await;
}

pub(super) async fn a_lease_lapses_unless_it_is_renewed(store: Subject) {
    let left = store.grants(fresh().with_lease(SHORT), 1).await;
    let renewed = store.grants(fresh().with_lease(SHORT), 1).await;
    assert!(store.renew(&renewed.clone().with_lease(LONG)).await);
    outlast_short().await;
    store.holds(&renewed, 1, RecordState::Running).await;
    let state = if store.0.has_leases() { RecordState::Lapsed } else { RecordState::Running };
    store.holds(&left, 1, state).await;

    assert!(store.abandon(&renewed).await);
    store.holds(&renewed, 1, RecordState::Lapsed).await;
}

pub(super) async fn a_stale_owner_changes_nothing(store: Subject) {
    let stale = store.grants(fresh().with_lease(SHORT), 1).await;
    if store.0.has_leases() {
        outlast_short().await;
    } else {
        assert!(store.abandon(&stale).await);
    }
    let successor = store.grants(retry(&stale), 2).await;
    store.refuses_writes(&stale).await;
    store.holds(&stale, 2, RecordState::Running).await;
    assert!(store.complete(&successor, b"successor").await);
    store.refuses_writes(&stale).await;
    store.holds(&stale, 2, finished(b"successor")).await;
}

pub(super) async fn a_late_write_wins_if_nobody_took_over(store: Subject) {
    let completed = store.grants(fresh().with_lease(SHORT), 1).await;
    let renewed = store.grants(fresh().with_lease(SHORT), 1).await;
    let released = store.grants(fresh().with_lease(SHORT), 1).await;
    outlast_short().await;

    assert!(store.complete(&completed, b"late").await);
    store.holds(&completed, 1, finished(b"late")).await;
    assert!(store.renew(&renewed.clone().with_lease(LONG)).await);
    store.holds(&renewed, 1, RecordState::Running).await;
    assert!(store.release(&released).await);
    assert_eq!(store.lookup(&released).await, None);
}
