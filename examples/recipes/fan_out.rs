//! Texts any number of recipients, several at a time, and each of them once.
//!
//! A record holds 256 steps, taken one at a time. So the list is a step, and each text is a job.

use std::{
    io,
    time::{Duration, SystemTime},
};

use axum::{Router, http::StatusCode, routing::post};
use futures_util::{StreamExt, stream};
use tower_idempotency::{Attempt, IdempotencyStore, Runner, StepError};

/// A finished job is forgotten after the runner's TTL, and would then run again. So a campaign that is
/// not done well before that stops sending, and stays unfinished for a person to look at. That takes a
/// layer with `track_unfinished`.
const SEND_FOR: Duration = Duration::from_secs(12 * 3600);

pub(crate) fn route<St: IdempotencyStore>(runner: Runner<St>) -> Router {
    let handler = async move |attempt: Attempt| {
        let recipients = || vec!["+15550100".to_owned(), "+15550101".to_owned()];
        text_all(&runner, &attempt, recipients, |number| async move {
            println!("texting {number}");
            Ok(())
        })
        .await
    };
    Router::new().route("/campaigns", post(handler))
}

async fn text_all<St: IdempotencyStore, Fut: Future<Output = io::Result<()>> + Send>(
    runner: &Runner<St>,
    attempt: &Attempt,
    not_yet_texted: impl FnOnce() -> Vec<String>,
    send: impl Fn(String) -> Fut + Clone + Send + Sync + 'static,
) -> Result<(), StepError<StatusCode>> {
    // The jobs' workspace is the same in every attempt of this request, and in no other request. A step's
    // key alone would come again with the caller's key, once that has expired.
    let list = async |key: String| {
        let now = SystemTime::now();
        Ok((format!("{key} {now:?}"), now, not_yet_texted()))
    };
    let (campaign, began, recipients) = attempt.step("recipients", list).await?;

    // As a step, so that a tracked request stays unfinished after any failure, whatever the profile.
    let send_all = async |_| {
        if began.elapsed().is_ok_and(|age| age > SEND_FOR) {
            return Err(StatusCode::CONFLICT);
        }
        let texts = runner.job("campaign-text");
        let mut jobs = Vec::new();
        for number in &recipients {
            let (send, to) = (send.clone(), number.clone());
            jobs.push(texts.run(&campaign, number, "", |attempt| async move {
                let never_left =
                    |error: &io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
                attempt.step_once_unless("sms", move || send(to), never_left).await
            }));
        }
        let results: Vec<_> = stream::iter(jobs).buffer_unordered(16).collect().await;
        // The retry goes through the same list, and skips what is done. A text that may have gone out is not
        // sent again, so once only those are left, the campaign waits for a person.
        match results.iter().filter_map(|sent| Some(sent.as_ref().err()?.should_redeliver())).max()
        {
            None => Ok(()),
            Some(true) => Err(StatusCode::BAD_GATEWAY),
            Some(false) => Err(StatusCode::PRECONDITION_FAILED),
        }
    };
    attempt.step("texts", send_all).await
}

#[tokio::test]
async fn a_retry_texts_exactly_those_who_are_left() {
    use std::sync::{Arc, Mutex};

    use tower_idempotency::{IdempotencyLayer, MemoryStore, Workspace};

    let (store, texted) = (MemoryStore::new(), Arc::new(Mutex::new(Vec::<String>::new())));
    let (runner, log) = (Runner::new(store.clone()), texted.clone());
    let handler = async move |attempt: Attempt| {
        let (seen, is_first) = (log.lock().unwrap().clone(), !attempt.is_takeover());
        let left = || (0..300).map(|it| it.to_string()).filter(|it| !seen.contains(it)).collect();
        let send = move |number: String| {
            let is_refused = is_first && number.ends_with('3');
            log.lock().unwrap().extend((!is_refused).then_some(number));
            async move { if is_refused { Err(io::ErrorKind::ConnectionRefused.into()) } else { Ok(()) } }
        };
        text_all(&runner, &attempt, left, send).await
    };
    let app =
        Router::new().fallback(handler).layer(IdempotencyLayer::new(store, Workspace::single()));
    for (status, count) in [(502, 270), (200, 300), (200, 300)] {
        let request = http::Request::post("/").header("idempotency-key", "k");
        assert_eq!(
            (crate::send(&app, request, "").await.0, texted.lock().unwrap().len()),
            (status, count)
        );
    }
}

#[cfg(feature = "testing")]
#[tokio::test]
async fn a_campaign_whose_jobs_may_have_expired_sends_nothing() {
    use tower_idempotency::{MemoryStore, testing::TestAttempt};

    let list = serde_json::json!(["campaign", SystemTime::now() - 2 * SEND_FOR, ["+15550100"]]);
    let attempt = TestAttempt::new("k").done_step("recipients", list).start().await.unwrap();
    let runner = Runner::new(MemoryStore::new());
    let result = text_all(&runner, &attempt, Vec::new, |_| async { Ok(()) }).await;
    assert!(matches!(result, Err(StepError::Failed(StatusCode::CONFLICT))));
    assert!(runner.store().is_empty());
}

#[cfg(feature = "testing")]
#[tokio::test]
async fn no_crash_texts_anyone_twice() {
    use futures_util::TryFutureExt;
    use tower_idempotency::{
        IdempotencyLayer, Workspace,
        testing::{CrashTest, World},
    };

    let app = |world: World| {
        let (runner, store) = (Runner::new(world.store()), world.store());
        let handler = async move |attempt: Attempt| {
            let send = move |number| world.effect(number).err_into();
            text_all(&runner, &attempt, || vec!["alice".into(), "bob".into()], send).await
        };
        Router::new().fallback(handler).layer(IdempotencyLayer::new(store, Workspace::single()))
    };
    let request =
        || http::Request::post("/").header("idempotency-key", "k").body(String::new()).unwrap();
    let is_all_sent = |world: &World| {
        world.status() != Some(StatusCode::OK) || world.count("alice") + world.count("bob") == 2
    };
    CrashTest::new(app).check("a 200 means all", is_all_sent).run(request).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn under_stripe_a_half_sent_campaign_is_listed_and_a_key_that_is_new_again_texts_again() {
    use std::sync::{Arc, Mutex};

    use tower_idempotency::{IdempotencyLayer, MemoryStore, Profile, Workspace};

    let (store, texted) = (MemoryStore::new(), Arc::new(Mutex::new(0)));
    let (runner, count) = (Runner::new(MemoryStore::new()), texted.clone());
    let handler = async move |attempt: Attempt| {
        let is_lost = attempt.key() == b"lost";
        let send = move |_| {
            *count.lock().unwrap() += 1;
            async move { if is_lost { Err(io::ErrorKind::TimedOut.into()) } else { Ok(()) } }
        };
        text_all(&runner, &attempt, || vec!["alice".into()], send).await
    };
    let layer =
        IdempotencyLayer::builder(store.clone(), Workspace::single()).profile(Profile::stripe());
    let layer = layer.ttl(Duration::from_secs(60)).track_unfinished(crate::MONTH).build().unwrap();
    let app = Router::new().fallback(handler).layer(layer);
    for (key, status, texts) in [("k", 200, 1), ("k", 200, 2), ("lost", 502, 3), ("lost", 412, 3)] {
        let request = http::Request::post("/").header("idempotency-key", key);
        assert_eq!(
            (crate::send(&app, request, "").await.0, *texted.lock().unwrap()),
            (status, texts)
        );
        tokio::time::sleep(Duration::from_secs(120)).await;
    }
    assert_eq!(store.unfinished(None, 10).await.unwrap().records().len(), 1);
}
