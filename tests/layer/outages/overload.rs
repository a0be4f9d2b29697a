//! More requests, duplicates or large replays than the store can take.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::{FutureExt, future::join_all};
use tokio::time::{Instant, sleep, timeout};
use tower_idempotency::{Attempt, IdempotencyLayer, Workspace};

use crate::support::{shop::*, *};

type Link = Faulty<ModelStore>;

/// A store that takes one call at a time, in the order of their arrival.
fn queuing(each: Duration) -> Link {
    let (link, mut free_at) = (Faulty::new(ModelStore::default()), Instant::now());
    link.plan(move |_| {
        free_at = free_at.max(Instant::now()) + each;
        Some(Fault::Delay(free_at - Instant::now()))
    });
    link
}

/// A store 40 ms away, and the number of claims that it has had.
fn counting_claims() -> (Link, Arc<AtomicUsize>) {
    let (link, claims) = (Faulty::new(ModelStore::default()), Arc::new(AtomicUsize::new(0)));
    let counter = claims.clone();
    link.plan(move |call| {
        counter.fetch_add(usize::from(call == Call::Claim), SeqCst);
        Some(Fault::Delay(SECOND / 25))
    });
    (link, claims)
}

#[tokio::test(start_paused = true)]
async fn past_capacity_new_keys_are_refused_at_once_and_the_rest_finish() {
    // Four writes a request make a capacity of 50 a second.
    for per_second in [45, 150, 400] {
        let handler =
            async |_, attempt: Attempt, _| attempt.step_once("sms", async || Ok::<_, ()>(())).await;
        let (app, _) = shop(layer(queuing(SECOND / 200)), handler);
        let calls = (0..per_second * 20).map(async |n| {
            sleep(SECOND * n / per_second).await;
            let start = Instant::now();
            (app.send(post(&n.to_string())).await.summary(), start.elapsed())
        });
        let replies = join_all(calls).await;
        let served = replies.iter().filter(|(summary, _)| summary == "200 ").count();
        let late = replies.iter().filter(|(it, took)| it != "200 " && !took.is_zero()).count();
        assert!(served >= 45 * 20, "{per_second} a second: {served} served");
        assert!(late <= replies.len() / 20, "{per_second} a second: {late} refused late");
        assert_eq!((app.runs(), served == replies.len()), (served, per_second < 50));
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_the_store_can_take_in_time_is_served() {
    let app = App::counting(layer(queuing(SECOND / 1000)));
    for burst in 0..3 {
        for reply in join_all((0..2000).map(|n| app.send(post(&format!("{burst}-{n}"))))).await {
            assert_eq!(reply.status, 200);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_only_far_away_is_not_taken_for_a_busy_one() {
    let layer = IdempotencyLayer::builder(counting_claims().0, Workspace::single());
    let app = App::counting(layer.store_timeout(SECOND / 10).build().unwrap());
    let calls = (0..1000).map(async |n| {
        sleep(SECOND * n / 1000).await;
        app.send(post(&n.to_string())).await
    });
    join_all(calls).await;
    assert_eq!(app.runs(), 1000);
}

#[tokio::test(start_paused = true)]
async fn duplicates_share_their_looks_at_the_store() {
    let (link, claims) = counting_claims();
    let layer =
        IdempotencyLayer::builder(link, Workspace::single()).wait_for_in_flight(10 * SECOND);
    let (app, gate) = App::gated(layer.build().unwrap());
    let duplicates = tokio::spawn(join_all((0..1000).map(|_| app.send(post("k")))));
    sleep(4 * SECOND).await;
    let other = app.send(request("POST /", &[("idempotency-key", "k")], "another payload"));
    other.await.is("409 key_reused");
    gate.open();
    assert!(duplicates.await.unwrap().iter().all(|reply| reply.text() == "run 1"));
    assert!(claims.load(SeqCst) <= 5 * 25, "{claims:?} claims");
}

/// As in a buffered stream, whose other futures stand still while one item is dealt with.
#[tokio::test(start_paused = true)]
async fn a_duplicate_does_not_hang_on_a_look_that_nobody_polls() {
    let app = App::counting(layer(counting_claims().0));
    let mut set_aside = Box::pin(app.send(post("k")));
    assert!((&mut set_aside).now_or_never().is_none());
    timeout(20 * SECOND, app.send(post("k"))).await.unwrap().is("200 run 1");
    set_aside.await.is("200 run 1 (replay)");
}

#[tokio::test(start_paused = true)]
async fn of_duplicates_that_share_a_look_the_one_that_may_take_over_does() {
    let (app, _) = shop(layer(counting_claims().0), checkout_that_fails_once);
    app.send(post("k")).await.is("502 ");
    let other = request("POST /", &[("idempotency-key", "k")], "another payload");
    let replies = join_all([other, post("k"), post("k")].map(|request| app.send(request))).await;
    let summaries: Vec<_> = replies.iter().map(Reply::summary).collect();
    assert_eq!(summaries, ["409 key_reused", "200 charge#1 sms#1", "409 in_flight"]);
}

#[tokio::test(start_paused = true)]
async fn replays_at_once_share_one_copy_of_a_large_response() {
    let (link, claims) = counting_claims();
    let layer = IdempotencyLayer::builder(link, Workspace::single()).max_buffered_bytes(3 << 16);
    #[cfg(feature = "encryption")]
    let layer = layer.encrypt(tower_idempotency::Keyring::new([1; 32]));
    let app = App::new(layer.build().unwrap(), async |_, _| vec![7; 1 << 16]);
    app.send(post("k")).await;
    let replays = join_all((0..200).map(|_| app.send(post("k")))).await;
    assert!(replays.iter().all(|reply| reply.is_replay() && reply.body.len() == 1 << 16));
    assert!(replays.iter().all(|reply| reply.body.as_ptr() == replays[0].body.as_ptr()));
    assert_eq!(claims.load(SeqCst), 2);
}
