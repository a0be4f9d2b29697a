//! The rules by which two stores agree on a key.

use std::time::Duration;

use tokio::time::advance;
use tower_idempotency::{
    IdempotencyStore,
    store::{
        Change, Claim, ClaimOutcome, Fingerprint, MovingStore, Owner, Record, RecordId,
        RecordState, Resolution, StepWrite, StoreErrorKind, StoredResponse, StoredSteps,
    },
};

use crate::support::*;

const LEASE: Duration = Duration::from_secs(30);

fn claim() -> Claim {
    claim_for(7)
}

fn claim_for(payload: u8) -> Claim {
    let owner = Owner::from_bytes(fastrand::u128(..).to_le_bytes());
    Claim::new(RecordId::new("", "k"), Fingerprint::from_bytes([payload; 32]), owner)
}

fn steps() -> StoredSteps {
    StoredSteps::from_bytes(&b"\x01\x00\x03sms"[..])
}

/// Each stage, with the real record in each store. The second store is for the stray.
fn placements() -> impl Iterator<Item = (MovingStore, ModelStore, ModelStore)> {
    [(false, false), (false, true), (true, false), (true, true)].into_iter().map(
        |(is_switched, is_new)| {
            let (old, new) = (ModelStore::default(), ModelStore::default());
            let stage = if is_switched { MovingStore::switch } else { MovingStore::prepare };
            let moving = stage(old.clone(), new.clone());
            if is_new { (moving, new, old) } else { (moving, old, new) }
        },
    )
}

#[cfg(feature = "testing")]
#[tokio::test(start_paused = true)]
async fn both_stages_keep_every_rule() {
    use tower_idempotency::store::testing::{Group::*, broken_rules, broken_rules_in};

    for (store, ..) in placements().step_by(2) {
        assert_eq!(broken_rules(store.clone()).await, [""; 0]);
        for group in [Grace, Steps, Admin, Resume, Tracking] {
            assert_eq!(broken_rules_in(group, store.clone()).await, [""; 0]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_replays_in_each_later_stage_and_after_a_rollback() {
    let (old, new) = (ModelStore::default(), ModelStore::default());
    let first = App::counting(layer(old.clone()));
    let prepared = App::counting(layer(MovingStore::prepare(old.clone(), new.clone())));
    let switched = App::counting(layer(MovingStore::switch(old, new.clone())));
    let last = App::counting(layer(new));
    for (key, runner, others) in [
        ("a", &first, [&prepared, &switched]),
        ("b", &prepared, [&first, &switched]),
        ("c", &switched, [&prepared, &last]),
        ("d", &last, [&switched, &prepared]),
    ] {
        runner.send(post(key)).await.is("200 run 1");
        for other in others {
            other.send(post(key)).await.is("200 run 1 (replay)");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stray_never_hides_a_response_or_steps() {
    let steps = steps();
    for is_finished in [false, true] {
        for (moving, real, strays) in placements() {
            let first = claim();
            real.claim(&first).await.unwrap();
            real.save_steps(&first, &StepWrite::new(1, 1, steps.clone())).await.unwrap();
            if is_finished {
                real.complete(&first, &StoredResponse::from_bytes(&b"done"[..])).await.unwrap();
            }
            strays.claim(&claim()).await.unwrap();
            advance(2 * LEASE).await;

            let record = real.lookup(first.id()).await.unwrap().unwrap();
            assert_eq!(moving.lookup(first.id()).await.unwrap().as_ref(), Some(&record));
            let old = moving.unfinished(None, 10).await.unwrap();
            let new = moving.unfinished(old.next(), 10).await.unwrap();
            let listed: Vec<_> =
                old.records().iter().chain(new.records()).map(|it| it.record()).collect();
            assert_eq!(listed, Vec::from_iter((!is_finished).then_some(&record)));

            let expected = match is_finished {
                true => ClaimOutcome::Existing(record),
                false => ClaimOutcome::granted_with_steps(2, Some(steps.clone())),
            };
            assert_eq!(moving.claim(&claim()).await.unwrap(), expected);
            assert_eq!(strays.lookup(first.id()).await.unwrap(), None);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_takeover_of_two_equal_records_shuts_out_both_owners() {
    for (moving, real, strays) in placements() {
        let owners = [claim(), claim()];
        real.claim(&owners[0]).await.unwrap();
        strays.claim(&owners[1]).await.unwrap();
        let ClaimOutcome::Existing(running) = moving.claim(&claim()).await.unwrap() else {
            panic!()
        };
        assert_eq!(*running.state(), RecordState::Running);

        advance(2 * LEASE).await;
        assert_eq!(moving.claim(&claim()).await.unwrap(), ClaimOutcome::granted(2));
        for owner in &owners {
            assert!(!moving.renew(owner).await.unwrap().applied());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stray_that_is_given_back_late_does_not_free_the_key() {
    for (moving, real, strays) in placements() {
        let stray = claim();
        real.claim(&claim()).await.unwrap();
        strays.claim(&stray).await.unwrap();
        advance(2 * LEASE).await;
        let page = moving.unfinished(None, 10).await.unwrap();
        moving.unfinished(page.next(), 10).await.unwrap();
        moving.claim(&claim().with_takeover(false)).await.unwrap();

        strays.release(&stray).await.unwrap();
        assert_eq!(moving.claim(&claim()).await.unwrap(), ClaimOutcome::granted(2));
    }
}

#[tokio::test(start_paused = true)]
async fn while_either_store_is_down_no_key_runs_and_none_is_stranded() {
    for (down, is_switched) in [(0, false), (1, false), (0, true), (1, true)] {
        let stores = [(); 2].map(|()| Faulty::new(ModelStore::default()));
        let stage = if is_switched { MovingStore::switch } else { MovingStore::prepare };
        let app = App::counting(layer(stage(stores[0].clone(), stores[1].clone())));
        App::counting(layer(stores[down].clone())).send(post("done")).await.is("200 run 1");

        stores[down].cut();
        for key in ["done", "new"] {
            app.send(post(key)).await.is("503 store_unavailable");
        }
        stores[down].mend();
        tokio::time::sleep(2 * SECOND).await;
        app.send(post("done")).await.is("200 run 1 (replay)");
        app.send(post("new")).await.is("200 run 1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_copy_of_a_claim_does_not_take_its_owners_writes() {
    // The record is not in the store where new keys go.
    for (moving, real, home) in placements().skip(1).take(2) {
        real.claim(&claim()).await.unwrap();
        advance(2 * LEASE).await;
        let second = claim();
        assert_eq!(moving.claim(&second).await.unwrap(), ClaimOutcome::granted(2));
        home.claim(&second).await.unwrap();

        advance(LEASE * 3 / 4).await;
        assert!(moving.renew(&second).await.unwrap().applied());
        advance(LEASE * 3 / 4).await;
        let record = real.lookup(second.id()).await.unwrap().unwrap();
        assert_eq!(*record.state(), RecordState::Running);

        advance(LEASE).await;
        assert_eq!(real.claim(&claim()).await.unwrap(), ClaimOutcome::granted(3));
        let stale = StoredResponse::from_bytes(&b"stale"[..]);
        assert!(!moving.complete(&second, &stale).await.unwrap().applied());
    }
}

#[tokio::test(start_paused = true)]
async fn a_stray_of_another_request_neither_turns_a_retry_away_nor_strands_its_steps() {
    for (moving, real, strays) in placements() {
        let first = claim();
        real.claim(&first).await.unwrap();
        real.save_steps(&first, &StepWrite::new(1, 1, steps())).await.unwrap();
        strays.claim(&claim_for(8)).await.unwrap();
        let running = Record::new(*first.fingerprint(), 1, RecordState::Running);
        assert_eq!(moving.claim(&claim()).await.unwrap(), ClaimOutcome::Existing(running));

        advance(2 * LEASE).await;
        let ClaimOutcome::Existing(other) = moving.claim(&claim_for(8)).await.unwrap() else {
            panic!()
        };
        assert_eq!(other.fingerprint(), first.fingerprint());
        let resumed = ClaimOutcome::granted_with_steps(2, Some(steps()));
        assert_eq!(moving.claim(&claim()).await.unwrap(), resumed);
    }
}

#[tokio::test(start_paused = true)]
async fn a_persons_answer_shuts_out_both_owners() {
    let response = |text: &'static str| StoredResponse::from_bytes(text);
    for (moving, real, strays) in placements() {
        let paused = claim();
        real.claim(&paused).await.unwrap();
        strays.claim(&claim()).await.unwrap();
        advance(2 * LEASE).await;
        let seen = moving.inspect(paused.id()).await.unwrap().unwrap();
        let finding = Resolution::new(seen, DAY, Change::Finish(response("found")));
        assert!(moving.resolve(&finding).await.unwrap().applied());
        assert!(!moving.complete(&paused, &response("late")).await.unwrap().applied());
    }
}

#[tokio::test(start_paused = true)]
async fn no_record_begins_in_the_old_store_after_the_switch() {
    let (old, new, first) = (ModelStore::default(), ModelStore::default(), claim());
    old.claim(&first).await.unwrap();
    let slow = Faulty::new(old.clone());
    slow.once(Call::Claim, Fault::Delay(2 * SECOND));
    let (moving, second) = (MovingStore::switch(slow, new.clone()), claim());
    let free = async {
        tokio::time::sleep(SECOND).await;
        old.release(&first).await.unwrap();
    };
    let (outcome, ()) = tokio::join!(moving.claim(&second), free);
    assert!(matches!(outcome.unwrap(), ClaimOutcome::Existing(_)));
    assert_eq!(old.lookup(first.id()).await.unwrap(), None);
    assert_eq!(moving.claim(&claim()).await.unwrap(), ClaimOutcome::granted(1));
}

#[tokio::test(start_paused = true)]
async fn one_store_given_as_both_is_named_as_the_cause() {
    for stage in [MovingStore::prepare, MovingStore::switch] {
        let store = ModelStore::default();
        let error = stage(store.clone(), store.clone()).claim(&claim()).await.unwrap_err();
        assert_eq!(error.kind(), StoreErrorKind::Misconfigured);
        assert!(error.to_string().contains("the same store"), "{error}");
        assert!(store.lookup(claim().id()).await.unwrap().is_none());
    }
}
