use futures_util::future::{join, join_all};

use super::subject::{SHORT, Subject, finished, fresh, outlast_short, retry};
use crate::store::{Claim, ClaimOutcome, RecordState};

const ROUNDS: usize = 8;
const RIVALS: usize = 32;

async fn in_own_task<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    tokio::spawn(work).await.expect("a racing call")
}

async fn race_claim(store: &Subject, claim: &Claim) -> ClaimOutcome {
    let (store, claim) = (store.clone(), retry(claim));
    in_own_task(async move { store.claim(&claim).await }).await
}

pub(super) async fn one_of_many_claims_wins(store: Subject) {
    let mut contested = Vec::new();
    for _ in 0..ROUNDS {
        let abandoned = store.grants(fresh(), 1).await;
        assert!(store.abandon(&abandoned).await);
        let expired = store.grants(fresh().with_ttl(SHORT), 1).await;
        assert!(store.complete(&expired, b"expired").await);
        contested.extend([(fresh(), 1), (abandoned, 2), (expired, 1)]);
    }
    outlast_short().await;

    for (claim, attempt) in contested {
        let mut outcomes = join_all((0..RIVALS).map(|_| race_claim(&store, &claim))).await;
        outcomes.retain(|outcome| {
            !matches!(outcome, ClaimOutcome::Existing(record) if *record.state() == RecordState::Running)
        });
        assert_eq!(outcomes, [ClaimOutcome::granted(attempt)]);
    }
}

pub(super) async fn a_write_and_a_takeover_do_not_both_win(store: Subject) {
    let mut lapsed = Vec::new();
    for _ in 0..RIVALS {
        lapsed.push(store.grants(fresh().with_lease(SHORT), 1).await);
    }
    outlast_short().await;

    for claim in lapsed {
        let (writer, owner) = (store.clone(), claim.clone());
        let write = in_own_task(async move { writer.complete(&owner, b"late").await });
        let (outcome, is_written) = join(race_claim(&store, &claim), write).await;
        assert_eq!(outcome == ClaimOutcome::granted(2), !is_written, "{outcome:?}");
        if is_written {
            store.holds(&claim, 1, finished(b"late")).await;
        } else {
            store.holds(&claim, 2, RecordState::Running).await;
        }
    }
}
