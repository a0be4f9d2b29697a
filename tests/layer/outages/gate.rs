//! What the gate must let through: it protects a store in trouble, and costs a healthy one nothing.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::future::join_all;
use http::HeaderName;
use tokio::time::{Instant, sleep, sleep_until};
use tower_idempotency::{
    Attempt, IdempotencyLayer, OnStoreError, Workspace, store::StoreErrorKind,
};

use crate::support::{shop::*, *};

type Link = Faulty<ModelStore>;

const MILLISECOND: Duration = Duration::from_millis(1);

/// A store that takes one call at a time. Moving the returned time forward holds it up.
fn queuing(each: Duration) -> (Link, Arc<Mutex<Instant>>) {
    queuing_for(each, |answered_at| answered_at)
}

/// The same, for a process that reads each answer at `read_at` of its time.
fn queuing_for(
    each: Duration,
    read_at: impl Fn(Instant) -> Instant + Send + 'static,
) -> (Link, Arc<Mutex<Instant>>) {
    let (link, free_at) =
        (Faulty::new(ModelStore::default()), Arc::new(Mutex::new(Instant::now())));
    let shared = free_at.clone();
    link.plan(move |_| {
        let mut free_at = shared.lock().unwrap();
        *free_at = free_at.max(Instant::now()) + each;
        Some(Fault::Delay(read_at(*free_at) - Instant::now()))
    });
    (link, free_at)
}

/// Sends request `n` at `due(n)` from now, and returns the replies in that order.
async fn traffic(
    app: &App,
    count: u32,
    due: impl Fn(u32) -> Duration,
    request: impl Fn(u32) -> axum::extract::Request,
) -> Vec<Reply> {
    let (start, mut calls) = (Instant::now(), Vec::new());
    for n in 0..count {
        sleep_until(start + due(n)).await;
        calls.push(tokio::spawn(app.send(request(n))));
    }
    join_all(calls).await.into_iter().map(Result::unwrap).collect()
}

fn refusals(replies: &[Reply]) -> usize {
    replies.iter().filter(|reply| reply.status != 200).count()
}

/// Stalls the store for 16 s, under as many new keys as it takes to close the gate. The store
/// answers every call but a claim, or none.
async fn lose_claims(app: &App, link: &Link, is_readable: bool) {
    link.plan(move |call| match call {
        Call::Claim => Some(Fault::LoseReply),
        _ => (!is_readable).then_some(Fault::Delay(DAY)),
    });
    let (count, seconds) = if is_readable { (4200, 11) } else { (400, 16) };
    traffic(app, count, |n| SECOND * seconds * n / count, |n| post(&format!("lost-{n}"))).await;
}

#[tokio::test(start_paused = true)]
async fn a_finished_key_replays_long_after_many_claims_went_unanswered() {
    for on_store_error in [OnStoreError::Reject, OnStoreError::RunUnprotected] {
        let link = Faulty::new(ModelStore::default());
        let layer = IdempotencyLayer::builder(link.clone(), Workspace::single());
        let app = App::counting(layer.on_store_error(on_store_error).build().unwrap());
        app.send(post("k")).await.is("200 run 1");
        lose_claims(&app, &link, true).await;
        link.plan(|_| Some(Fault::Delay(MILLISECOND)));
        sleep(3600 * SECOND).await;

        let runs = app.runs();
        for reply in traffic(&app, 600, |n| SECOND * n / 10, |_| post("k")).await {
            reply.is("200 run 1 (replay)");
        }
        assert_eq!(app.runs(), runs);
        let burst = traffic(&app, 500, |_| Duration::ZERO, |n| post(&n.to_string())).await;
        assert_eq!((refusals(&burst), app.runs()), (0, runs + 500));
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_after_a_long_stall_nothing_is_refused() {
    for (is_readable, is_full) in [(false, false), (true, false), (false, true), (true, true)] {
        let link = Faulty::new(ModelStore::default());
        let app = App::counting(layer(link.clone()));
        let finished = traffic(&app, 19, |_| Duration::ZERO, |n| post(&n.to_string())).await;
        lose_claims(&app, &link, is_readable).await;

        // A full store gives its replays, and refuses each new key outright.
        let is_new = Arc::new(Mutex::new(false));
        let asked = is_new.clone();
        link.plan(move |call| {
            let is_refused = is_full && call == Call::Claim && *asked.lock().unwrap();
            is_refused.then_some(Fault::Fail(StoreErrorKind::Full))
        });
        for n in 0..600 {
            let new = n % 20 == 19;
            *is_new.lock().unwrap() = new;
            let key = if new { format!("new-{n}") } else { (n % 20).to_string() };
            let reply = app.send(post(&key)).await;
            match (n >= 200, new) {
                (false, _) => {}
                (true, true) if is_full => _ = reply.says("is full"),
                (true, true) => assert_eq!(reply.status, 200, "{n}"),
                (true, false) => _ = reply.is(&format!("{} (replay)", finished[n % 20].summary())),
            }
            sleep(5 * MILLISECOND).await;
        }
    }
}

/// As when Redis waits for a replica that is down.
#[tokio::test(start_paused = true)]
async fn replays_go_on_while_claims_go_unanswered_and_a_key_that_was_not_claimed_does_not_run() {
    let link = Faulty::new(ModelStore::default());
    let layer = IdempotencyLayer::builder(link.clone(), Workspace::single());
    let app = App::counting(layer.on_store_error(OnStoreError::RunUnprotected).build().unwrap());
    app.send(post("k")).await.is("200 run 1");
    lose_claims(&app, &link, true).await;

    let runs = app.runs();
    let mixed = |n: u32| post(&if n.is_multiple_of(2) { "k".into() } else { n.to_string() });
    let replies = traffic(&app, 400, |n| 25 * MILLISECOND * n, mixed).await;
    replies.iter().step_by(2).for_each(|reply| _ = reply.is("200 run 1 (replay)"));
    // Only the few whose claims were sent, and failed, run unprotected.
    let unprotected = replies.iter().filter(|it| it.header("idempotency-unprotected").is_some());
    let unprotected = unprotected.count();
    assert!((1..30).contains(&unprotected), "{unprotected}");
    assert_eq!((app.runs() - runs, refusals(&replies)), (unprotected, 200 - unprotected));
}

#[tokio::test(start_paused = true)]
async fn a_store_that_stays_silent_is_still_asked_before_a_run_without_protection() {
    let link = Faulty::new(ModelStore::default());
    let layer = IdempotencyLayer::builder(link.clone(), Workspace::single());
    let app = App::counting(layer.on_store_error(OnStoreError::RunUnprotected).build().unwrap());
    app.send(post("k")).await.is("200 run 1");
    lose_claims(&app, &link, false).await;
    assert_eq!(app.runs(), 401);
    link.mend();
    app.send(post("k")).await.is("200 run 1 (replay)");
}

#[tokio::test(start_paused = true)]
async fn of_duplicates_whose_shared_claim_fails_one_runs_without_protection() {
    let link = Faulty::new(ModelStore::default());
    link.plan(|_| Some(Fault::Delay(DAY)));
    let layer = IdempotencyLayer::builder(link, Workspace::single());
    let app = App::counting(layer.on_store_error(OnStoreError::RunUnprotected).build().unwrap());
    let replies = traffic(&app, 5, |n| MILLISECOND * n, |_| post("k")).await;
    assert_eq!((app.runs(), refusals(&replies)), (1, 4));
}

/// Two calls a request make a capacity of 1,000 a second, of which a third is used.
#[tokio::test(start_paused = true)]
async fn pauses_of_the_process_refuse_nothing() {
    for (pause, period) in [(700, 2000), (2000, 3000), (400, 420), (800, 810)] {
        // Requests and answers that arrive in a pause are read all at once at its end.
        let awake = move |arrival: Duration| {
            let millis = arrival.as_millis() as u32;
            let end = (millis / period + 1) * period;
            if millis >= end - pause { MILLISECOND * end } else { arrival }
        };
        let start = Instant::now();
        let (link, _) = queuing_for(MILLISECOND / 2, move |at| start + awake(at - start));
        let (app, due) = (App::counting(layer(link)), |n| awake(3 * MILLISECOND * n));
        let replies = traffic(&app, 1500, due, |n| post(&n.to_string())).await;
        assert_eq!((refusals(&replies), app.runs()), (0, 1500), "{pause} ms in {period}");
    }
}

#[tokio::test(start_paused = true)]
async fn slow_commits_refuse_nothing() {
    for (length, period) in [(400, 700), (2000, 3100), (4000, 6500)] {
        let (link, free_at) = queuing(3 * MILLISECOND / 2);
        let app = App::counting(layer(link));
        let commits = tokio::spawn(async move {
            let mut ticks = tokio::time::interval(MILLISECOND * period);
            loop {
                ticks.tick().await;
                let mut free_at = free_at.lock().unwrap();
                *free_at = free_at.max(Instant::now()) + MILLISECOND * length;
            }
        });
        let replies = traffic(&app, 1500, |n| 9 * MILLISECOND * n, |n| post(&n.to_string())).await;
        assert_eq!((refusals(&replies), app.runs()), (0, 1500), "{length} ms in {period}");
        commits.abort();
    }
}

/// Four calls a request make a capacity of 100 a second.
#[tokio::test(start_paused = true)]
async fn a_workspace_that_floods_is_refused_and_a_quiet_one_is_not() {
    for (floods_with_replays, gap) in [(false, SECOND / 300), (true, SECOND / 1200)] {
        let workspace = Workspace::header(HeaderName::from_static("tenant"));
        let handler =
            async |_, attempt: Attempt, _| attempt.step_once("sms", async || Ok::<_, ()>(())).await;
        let (app, _) =
            shop(IdempotencyLayer::new(queuing(5 * MILLISECOND / 2).0, workspace), handler);
        let of = |tenant, key: u32| {
            request("POST /", &[("tenant", tenant), ("idempotency-key", &key.to_string())], "")
        };
        let old_keys = if floods_with_replays { 1500 } else { 0 };
        traffic(&app, old_keys, |n| 15 * MILLISECOND * n, |n| of("loud", n)).await;
        app.send(of("quiet", 0)).await;

        let count = (10.0 / gap.as_secs_f64()) as u32;
        let key = |n: u32| n.checked_rem(old_keys).unwrap_or(n);
        let (loud, quiet) = tokio::join!(
            traffic(&app, count, |n| gap * n, |n| of("loud", key(n))),
            traffic(&app, 100, |n| SECOND * n / 10, |n| of("quiet", n % 2 * n)),
        );
        assert_eq!(refusals(&quiet), 0, "replays: {floods_with_replays}");
        let calls = (loud.len() - refusals(&loud)) * if floods_with_replays { 1 } else { 4 };
        assert!(calls + 250 >= 3600, "the store took {calls} useful calls of 4,000");
        assert!(loud.iter().all(|it| it.status == 200 || it.summary() == "503 overloaded"));
    }
}

/// The store does the work of calls that have timed out, too. Its capacity is 100 requests a second.
#[tokio::test(start_paused = true)]
async fn a_flood_does_not_keep_the_store_down_after_a_stall() {
    // The flood begins before the stall, or with it.
    for (floods_from, stall) in [(0, 6), (5, 7)] {
        let (link, free_at) = queuing(5 * MILLISECOND);
        let workspace = Workspace::header(HeaderName::from_static("tenant"));
        let app = App::counting(IdempotencyLayer::new(link, workspace));
        let of = |tenant, key: u32| {
            request("POST /", &[("tenant", tenant), ("idempotency-key", &key.to_string())], "")
        };
        let loud_due = |n| SECOND * floods_from + SECOND * n / 300;
        let (loud, quiet, ()) = tokio::join!(
            traffic(&app, 300 * (50 - floods_from), loud_due, |n| of("loud", n)),
            traffic(&app, 250, |n| SECOND * n / 5, |n| of("quiet", n)),
            async {
                sleep(5 * SECOND).await;
                *free_at.lock().unwrap() += SECOND * stall;
            }
        );
        // The last ten seconds.
        let loud = &loud[loud.len() - 3000..];
        assert_eq!(refusals(&quiet[200..]), 0, "from {floods_from} s");
        assert!(loud.iter().all(|it| it.status == 200 || it.summary() == "503 overloaded"));
        assert!(loud.iter().any(|it| it.status == 200));
    }
}

/// As after a failover to another region. At first that cannot be told from a queue.
#[tokio::test(start_paused = true)]
async fn a_store_that_has_only_become_slow_is_soon_served_in_full() {
    for (latency, settled_after) in [(1500, 0), (3000, 20)] {
        let link = Faulty::new(ModelStore::default());
        let app = App::counting(layer(link.clone()));
        app.send(post("near")).await;
        link.plan(move |_| Some(Fault::Delay(MILLISECOND * latency)));
        let replies = traffic(&app, 1500, |n| SECOND * n / 50, |n| post(&n.to_string())).await;
        assert_eq!(refusals(&replies[settled_after * 50..]), 0, "{latency} ms");
    }
}
