//! What a store's outage leaves behind.

use std::sync::{Arc, Mutex};

use tokio::time::{Instant, sleep, timeout};
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyLayerBuilder, OnStoreError, Workspace,
    store::StoreErrorKind,
};

use crate::support::*;

type Store = Faulty<ModelStore>;

fn on(store: &Store) -> IdempotencyLayerBuilder<Store> {
    IdempotencyLayer::builder(store.clone(), Workspace::single())
}

/// Gives every call `fault` from now on, and returns a way to count the releases among them.
fn count_releases(store: &Store, fault: Option<Fault>) -> impl Fn() -> usize + use<> {
    let releases = Arc::new(Mutex::new(0));
    let counter = releases.clone();
    store.plan(move |call| {
        *counter.lock().unwrap() += usize::from(call == Call::Release);
        fault
    });
    move || *releases.lock().unwrap()
}

#[tokio::test(start_paused = true)]
async fn new_keys_run_at_once_after_an_outage_and_the_store_is_spared() {
    let store = Faulty::new(ModelStore::default());
    let app = App::counting(layer(store.clone()));
    let during = count_releases(&store, Some(Fault::DOWN));
    for n in 0..12_000 {
        app.send(post(&n.to_string())).await.is("503 store_unavailable");
        if n % 1000 == 0 {
            sleep(SECOND).await;
        }
    }
    let after = count_releases(&store, None);
    app.send(post("new")).await.is("200 run 1");
    app.send(post("0")).await.is("200 run 2");
    sleep(DAY / 2).await;
    assert!(during() < 100 && after() < 1200, "{} releases, then {}", during(), after());
    app.send(post("0")).await.is("200 run 2 (replay)");
}

#[tokio::test(start_paused = true)]
async fn only_a_claim_that_may_have_applied_is_undone() {
    use StoreErrorKind::*;
    for (kind, is_undone) in [(Unavailable, true), (Misconfigured, false), (Full, false)] {
        let store = Faulty::new(ModelStore::default());
        let releases = count_releases(&store, Some(Fault::Fail(kind)));
        App::counting(layer(store)).send(post("k")).await.is("503 store_unavailable");
        sleep(60 * SECOND).await;
        assert_eq!(releases() > 0, is_undone, "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn undoing_a_takeover_does_not_forget_the_first_attempt() {
    let store = Faulty::new(ModelStore::default());
    let (first, _gate) = App::gated(on(&store).detached_deadline(SECOND).build().unwrap());
    first.start_and_leave(post("k")).await;
    sleep(2 * SECOND).await;

    let second = App::new(layer(store.clone()), async |_, request| {
        format!("takeover: {}", request.extensions().get::<Attempt>().unwrap().is_takeover())
    });
    store.once(Call::Claim, Fault::LoseReply);
    second.send(post("k")).await.is("503 store_unavailable");
    sleep(SECOND).await;
    second.send(post("k")).await.is("200 takeover: true");
}

#[tokio::test(start_paused = true)]
async fn a_drain_waits_a_lease_at_most_for_a_refused_request() {
    for fault in [Fault::DOWN, Fault::Delay(DAY)] {
        let store = Faulty::new(ModelStore::default());
        store.plan(move |_| Some(fault));
        let (layer, start) = (on(&store).lease(9 * SECOND).build().unwrap(), Instant::now());
        App::counting(layer.clone()).send(post("k")).await.is("503 store_unavailable");
        layer.drain().await;
        assert!(start.elapsed() <= 9 * SECOND, "{fault:?}: {:?}", start.elapsed());
    }
}

#[tokio::test(start_paused = true)]
async fn no_unprotected_run_starts_under_a_drain_or_at_the_cap() {
    for is_draining in [true, false] {
        let store = Faulty::new(ModelStore::default());
        store.cut();
        let layer = on(&store).on_store_error(OnStoreError::RunUnprotected).max_detached(1);
        let layer = layer.build().unwrap();
        let (app, gate) = App::gated(layer.clone());
        if is_draining {
            layer.drain().await;
        } else {
            app.start_and_leave(post("first")).await;
        }
        let runs = app.runs();
        timeout(SECOND, app.send(post("k"))).await.unwrap().is("503 overloaded");
        assert_eq!(app.runs(), runs);
        if !is_draining {
            gate.open();
            sleep(SECOND).await;
            app.send(post("k")).await.is("200 run 2");
        }
    }
}
