//! A record that its handler keeps for longer than the TTL.

use tokio::time::advance;
use tower_idempotency::{Attempt, BoxStore, IdempotencyLayer, MemoryStore, StepError, Workspace};

use crate::support::{shop::*, *};

#[tokio::test(start_paused = true)]
async fn a_response_or_a_failure_is_kept_as_long_as_the_handler_asks() {
    for (is_tracked, fails, days, last_day) in [
        (false, false, 7, 6),
        (true, false, 7, 6),
        (false, true, 7, 6),
        (true, true, 60, 59),
        (true, false, 0, 0),
    ] {
        for store in [BoxStore::new(MemoryStore::new()), BoxStore::new(ModelStore::default())] {
            let mut layer = IdempotencyLayer::builder(store, Workspace::single());
            if is_tracked {
                layer = layer.track_unfinished(MONTH);
            }
            let (app, _) =
                shop(layer.build().unwrap(), move |run, attempt: Attempt, _| async move {
                    attempt.keep_for(days * DAY);
                    attempt.keep_for(SECOND);
                    attempt.mark_effect();
                    match fails && run <= 2 {
                        true => Err(StepError::Failed(BROKEN)),
                        false => Ok(format!("attempt {}", attempt.number())),
                    }
                });
            app.send(post("kept")).await;
            app.send(post("expired")).await;
            advance(last_day * DAY + DAY / 2).await;
            app.send(post("kept")).await.is(if fails {
                "200 attempt 2"
            } else {
                "200 attempt 1 (replay)"
            });
            advance(DAY).await;
            app.send(post("expired")).await.is("200 attempt 1");
        }
    }
}

#[cfg(feature = "testing")]
#[tokio::test(start_paused = true)]
async fn a_step_keeps_the_record_through_a_crash() {
    let store = tower_idempotency::testing::TestStore::new();
    let crashing = store.clone();
    let (app, calls) = shop(layer(store), move |run, attempt: Attempt, calls: Calls| {
        let store = crashing.clone();
        async move {
            attempt.keep_for(std::time::Duration::MAX);
            let scheduled = attempt.step("schedule", |_| calls.make("schedule")).await;
            if run == 1 {
                store.lapse();
            }
            scheduled
        }
    });
    app.send(post("k")).await;
    advance(MONTH).await;
    app.send(post("k")).await.is("200 schedule#1");
    calls.are("schedule");
}

#[tokio::test(start_paused = true)]
async fn an_operators_answer_is_kept_as_long() {
    let layer = builder().track_unfinished(MONTH).build().unwrap();
    let (app, _) = shop(layer.clone(), async |_, attempt: Attempt, calls: Calls| {
        attempt.keep_for(7 * DAY);
        attempt.step_once("schedule", || calls.fail_if(true, "schedule")).await
    });
    app.send(post("k")).await.is("502 ");
    let answer = tower_idempotency::admin::Finding::response(http::Response::new("scheduled"));
    layer.admin().resolve(&unfinished(layer.store()).await, answer).await.unwrap();
    advance(6 * DAY).await;
    app.send(post("k")).await.is("200 scheduled (replay)");
}
