//! What a handler and the layers around it can learn: that the caller has left, and the record's id.

use axum::body::Body;
use futures_util::{FutureExt, StreamExt, stream};
use tokio::time::{sleep, timeout};
use tower::ServiceExt;
use tower_idempotency::{Attempt, MemoryStore, Runner, store::RecordId};

use crate::support::{shop::*, *};

async fn wait_for_caller(attempt: Attempt) -> &'static str {
    // From a task, as a handler's worker would.
    let left = timeout(60 * SECOND, tokio::spawn(attempt.caller_left())).await;
    assert_eq!(attempt.caller_left().now_or_never().is_some(), left.is_ok());
    if left.is_ok() { "left" } else { "stayed" }
}

#[tokio::test(start_paused = true)]
async fn a_handler_learns_of_a_hang_up_also_behind_a_shield() {
    for has_shield in [false, true] {
        let layer = layer(MemoryStore::new());
        let (app, _) = shop(layer.clone(), |_, attempt, _| wait_for_caller(attempt));
        let app = app.map(|router| if has_shield { router.layer(layer.shield()) } else { router });
        app.send(post("patient")).await.is("200 stayed");
        app.start_and_leave(post("k")).await;
        sleep(SECOND).await;
        app.send(post("k")).await.is("200 left (replay)");
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_learns_that_its_future_was_dropped() {
    let runner = Runner::new(MemoryStore::new());
    let job = async |attempt| Ok::<_, ()>(wait_for_caller(attempt).await.to_owned());
    timeout(SECOND, runner.run("acme", "k", "", job)).await.unwrap_err();
    sleep(SECOND).await;
    assert_eq!(runner.run("acme", "k", "", job).await.unwrap(), "left");
}

#[tokio::test]
async fn a_stream_ends_once_its_caller_has_closed_the_socket() {
    for protocol in PROTOCOLS {
        let (app, _) = shop(layer(MemoryStore::new()), async |_, attempt: Attempt, _| {
            let tokens =
                stream::iter(["one "]).chain(stream::pending()).take_until(attempt.caller_left());
            Body::from_stream(tokens.chain(stream::iter(["cut"])).map(std::io::Result::Ok))
        });
        let server = Server::start(&app.router).await;
        let mut connection = server.connect(protocol).await;
        let mut body = connection.call(post("k")).await.unwrap().into_body();
        http_body_util::BodyExt::frame(&mut body).await.unwrap().unwrap();
        drop((body, connection));
        settled(|| app.send(post("k"))).await.is("200 one cut (replay)");
    }
}

#[tokio::test]
async fn an_outer_layer_finds_the_records_id_on_a_run_and_on_a_replay() {
    let app = App::counting(layer(MemoryStore::new()));
    for _ in 0..2 {
        let response = app.router.clone().oneshot(post("k")).await.unwrap();
        assert_eq!(response.extensions().get(), Some(&RecordId::new("", "k")));
    }
    assert_eq!(app.runs(), 1);
}
