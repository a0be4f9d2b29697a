//! Streams a model's tokens under a key, and stops generating once the caller has left.
//!
//! The layer keeps reading a keyed stream after a hang-up, to save it for the retry. So left alone, the
//! model would write to the end for nobody. Here the stream ends early instead, with an event that says so.
//!
//! **End it cleanly.** A body that fails uses up its key, and the retry gets only 410 `response_not_stored`.
//! So the model's error is an event too. After a crash the handler does run again, so give your provider
//! `attempt.derive_key`.
//!
//! A lost connection looks just like a caller who pressed "stop". Its retry gets the tokens so far and
//! `cut_short`, and needs a new key to get more. If your callers want the whole answer after a lost
//! connection, do without this recipe.

use std::{convert::Infallible, io, time::Duration};

use axum::{
    Router,
    response::{IntoResponse, Sse, sse::Event},
    routing::post,
};
use futures_util::{Stream, StreamExt, stream};
use tower_idempotency::Attempt;

pub(crate) fn route() -> Router {
    let model = || {
        stream::iter(1..=100).then(|number| async move {
            tokio::time::sleep(Duration::from_millis(50)).await;
            Ok(format!("token {number}"))
        })
    };
    Router::new()
        .route("/completions", post(async move |attempt: Attempt| relay(&attempt, model())))
}

fn relay<S>(attempt: &Attempt, tokens: S) -> impl IntoResponse + use<S>
where
    S: Stream<Item = io::Result<String>> + Send + 'static,
{
    let tokens = tokens.boxed().take_until(Box::pin(attempt.caller_left()));
    // The last event drops the model's stream, and so its connection.
    let events = stream::unfold(Some(tokens), async |tokens| {
        let mut tokens = tokens?;
        let reason = match tokens.next().await {
            Some(Ok(text)) => return Some((Event::default().data(text), Some(tokens))),
            Some(Err(_)) => "failed",
            None if tokens.take_result().is_some() => "cut_short",
            None => "complete",
        };
        Some((Event::default().event("end").data(reason), None))
    });
    Sse::new(events.map(Ok::<_, Infallible>))
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_leaves_stops_the_model_and_the_replay_says_so() {
    use std::sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    };

    use tower::ServiceExt;
    use tower_idempotency::{IdempotencyLayer, MemoryStore, Workspace};

    for (read, made, reason) in [(3, 3, "cut_short"), (usize::MAX, 100, "complete")] {
        let counts = Arc::new([0, 0].map(AtomicUsize::new));
        let shared = counts.clone();
        let handler = async move |attempt: Attempt| {
            shared[0].fetch_add(1, Relaxed);
            let token = move |_| {
                let counts = shared.clone();
                async move {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    Ok(counts[1].fetch_add(1, Relaxed).to_string())
                }
            };
            relay(&attempt, stream::iter(0..100).then(token))
        };
        let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::single());
        let app = Router::new().fallback(handler).layer(layer);
        let request = || http::Request::post("/").header("idempotency-key", "k");
        let first = request().header("content-type", "application/json").body(String::new());
        let body = app.clone().oneshot(first.unwrap()).await.unwrap().into_body();
        body.into_data_stream().take(read).count().await;
        tokio::time::sleep(Duration::from_secs(200)).await;

        let tokens: String = (0..made).map(|token| format!("data: {token}\n\n")).collect();
        let replay = format!("{tokens}event: end\ndata: {reason}\n\n");
        assert_eq!(crate::send(&app, request(), "").await, (200, replay));
        assert_eq!(counts.each_ref().map(|count| count.load(Relaxed)), [1, made]);
    }
}

#[cfg(feature = "testing")]
#[tokio::test]
async fn no_fault_pays_for_a_token_twice() {
    use futures_util::TryFutureExt;
    use tower_idempotency::{
        IdempotencyLayer, Workspace,
        testing::{CrashTest, World},
    };

    let app = |world: World| {
        let layer = IdempotencyLayer::new(world.store(), Workspace::single());
        let handler = async move |attempt: Attempt| {
            let key = attempt.derive_key("generate");
            let token = move |text: &'static str| {
                world
                    .keyed_effect(text, format!("{key} {text}"))
                    .map_ok(|()| text.into())
                    .err_into()
            };
            relay(&attempt, stream::iter(["one", "two"]).then(token))
        };
        Router::new().fallback(handler).layer(layer)
    };
    let request =
        || http::Request::post("/").header("idempotency-key", "k").body(String::new()).unwrap();
    let is_answered = |world: &World| world.status() == Some(http::StatusCode::OK);
    // Tokens are sent before they are saved. So after two faults, an instance that froze and was taken over
    // may stream another ending than the saved one.
    CrashTest::new(app)
        .check("it ends in a 200", is_answered)
        .max_pairs(0)
        .run(request)
        .await
        .unwrap();
}
