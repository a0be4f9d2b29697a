//! A store that stalls, however long and under however many requests, strands no key.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower_idempotency::{Attempt, IdempotencyLayer, OnFailure, OnLapse, Workspace};

use crate::support::{shop::*, *};

type Link = Faulty<ModelStore>;

fn layer_on(link: &Link, on_lapse: OnLapse) -> IdempotencyLayer<Link> {
    IdempotencyLayer::builder(link.clone(), Workspace::single()).on_lapse(on_lapse).build().unwrap()
}

fn numbering(link: &Link, on_lapse: OnLapse) -> App {
    let handler = async |_, attempt: Attempt, _| format!("attempt {}", attempt.number());
    shop(layer_on(link, on_lapse), handler).0
}

/// Sends `count` new keys, evenly over `seconds`, and expects each to be refused.
async fn refused(app: &App, count: u32, seconds: u32) -> Vec<String> {
    let keys: Vec<_> = (0..count).map(|n| n.to_string()).collect();
    let calls = keys.iter().zip(0..).map(async |(key, n)| {
        sleep(SECOND * seconds * n / count).await;
        app.send(post(key)).await.is("503 store_unavailable");
    });
    join_all(calls).await;
    keys
}

#[tokio::test(start_paused = true)]
async fn every_refused_key_runs_as_attempt_1_once_the_store_is_back() {
    for (count, seconds) in [(1600, 8), (600, 40), (600, 1800)] {
        for on_lapse in [OnLapse::Reject, OnLapse::TakeOver] {
            let link = Faulty::new(ModelStore::default());
            let app = numbering(&link, on_lapse);
            link.plan(|call| {
                Some(if call == Call::Claim { Fault::LoseReply } else { Fault::Delay(DAY) })
            });
            let keys = refused(&app, count, seconds).await;
            link.mend();
            let retry = async |(key, n): (&String, u32)| {
                sleep(SECOND * (n % 6)).await;
                app.send(post(key)).await
            };
            // These come while the releases are still under way, and so may be told to wait.
            let early = join_all(keys.iter().zip(0..).map(retry)).await;
            sleep(SECOND).await;
            for (key, early) in keys.iter().zip(early) {
                let reply = if early.should_retry() { app.send(post(key)).await } else { early };
                reply.is("200 attempt 1");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_tracked_claim_is_undone_after_an_outage_that_outlasts_the_ttl() {
    let link = Faulty::new(ModelStore::default());
    let layer = IdempotencyLayer::builder(link.clone(), Workspace::single()).ttl(60 * SECOND);
    let app = App::counting(layer.track_unfinished(DAY).on_lapse(OnLapse::Reject).build().unwrap());
    link.plan(|call| Some(if call == Call::Claim { Fault::LoseReply } else { Fault::DOWN }));
    app.send(post("k")).await.is("503 store_unavailable");
    sleep(600 * SECOND).await;
    link.mend();
    settled(|| app.send(post("k"))).await.is("200 run 1");
}

/// As a commit does that waits for a standby, while releases find nothing and are answered.
#[tokio::test(start_paused = true)]
async fn a_claim_that_lands_long_after_its_release_is_still_undone() {
    for seconds in [8, 20, 300] {
        let link = Faulty::new(ModelStore::default());
        let (app, back) = (numbering(&link, OnLapse::Reject), Instant::now() + seconds * SECOND);
        link.plan(move |call| {
            (call == Call::Claim).then(|| Fault::ArriveLate(back - Instant::now()))
        });
        let keys = refused(&app, 300, seconds - 6).await;
        sleep(120 * SECOND).await;
        for key in keys {
            app.send(post(&key)).await.is("200 attempt 1");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_outage_sends_few_claims_and_refuses_the_rest_at_once() {
    for (are_releases_answered, most) in [(false, 400), (true, 4400)] {
        let (link, sent) = (Faulty::new(ModelStore::default()), Arc::new(AtomicUsize::new(0)));
        let (app, counter) = (numbering(&link, OnLapse::Reject), sent.clone());
        link.plan(move |call| {
            counter.fetch_add(usize::from(call == Call::Claim), SeqCst);
            (call == Call::Claim || !are_releases_answered).then_some(Fault::Delay(DAY))
        });
        let calls = (0..6000).map(async |n| {
            sleep(SECOND * n / 10).await;
            let start = Instant::now();
            app.send(post(&n.to_string())).await.is("503 store_unavailable");
            usize::from(!start.elapsed().is_zero())
        });
        let waited: usize = join_all(calls).await.into_iter().sum();
        assert!(waited == sent.load(SeqCst) && waited < most, "{waited} waited, of {sent:?} sent");
        link.mend();
        settled(|| app.send(post("new"))).await.is("200 attempt 1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_step_once_whose_closure_never_ran_is_not_left_unknown() {
    for (has_earlier_step, on_lapse, on_failure) in [
        (false, OnLapse::Reject, OnFailure::Release),
        (false, OnLapse::Reject, OnFailure::Replay),
        (false, OnLapse::TakeOver, OnFailure::Lapse),
        (true, OnLapse::TakeOver, OnFailure::Release),
    ] {
        for (seconds, is_tracked) in [(40, false), (1800, false), (40, true)] {
            let link = Faulty::new(ModelStore::default());
            let layer = IdempotencyLayer::builder(link.clone(), Workspace::single());
            let layer = if is_tracked { layer.track_unfinished(DAY) } else { layer };
            let (layer, stalled) = (layer.on_lapse(on_lapse).on_failure(on_failure), link.clone());
            let (app, calls) =
                shop(layer.build().unwrap(), move |run, attempt: Attempt, calls: Calls| {
                    let link = stalled.clone();
                    async move {
                        if has_earlier_step {
                            attempt.step("charge", |_| calls.make("charge")).await?;
                        }
                        // The start reaches the store, and nothing after it.
                        let mut faults = Some(Fault::LoseReply);
                        link.plan(move |_| {
                            (run == 1).then(|| faults.take().unwrap_or(Fault::DOWN))
                        });
                        attempt.step_once("sms", || calls.make("sms")).await
                    }
                });
            app.send(post("k")).await.is("503 store_unavailable");
            sleep(seconds * SECOND).await;
            link.mend();
            settled(|| app.send(post("k"))).await.is("200 sms#1");
            calls.are(if has_earlier_step { "charge sms" } else { "sms" });
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_returns_while_its_task_notes_a_start_leaves_no_unknown_step() {
    let link = Faulty::new(ModelStore::default());
    link.once(Call::SaveSteps, Fault::DelayReply(2 * SECOND));
    let (app, calls) =
        shop(layer_on(&link, OnLapse::TakeOver), async |_, attempt: Attempt, calls: Calls| {
            attempt.mark_effect();
            let task =
                tokio::spawn(async move { attempt.step_once("sms", || calls.make("sms")).await });
            tokio::time::timeout(SECOND, task).await.map(Result::unwrap).map_err(|_| BROKEN)
        });
    app.send(post("k")).await.is("502 ");
    sleep(5 * SECOND).await;
    app.send(post("k")).await.is("200 sms#1");
    calls.are("sms");
}
