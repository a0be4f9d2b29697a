use std::{
    io,
    sync::{Arc, Mutex},
};

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use http_body::Frame;
use http_body_util::BodyExt;
use tokio::{sync::mpsc::UnboundedSender, time::sleep};
use tower::ServiceExt;
use tower_idempotency::{IdempotencyLayer, IdempotencyStore, MemoryStore};

use crate::support::*;

/// The test's end of a response body.
struct Feed(UnboundedSender<io::Result<Frame<Bytes>>>);

impl Feed {
    fn data(&self, data: &'static str) {
        self.0.send(Ok(Frame::data(data.into()))).unwrap();
    }
}

/// Answers 201 with a stream. A second run panics.
fn streaming<St: IdempotencyStore>(layer: IdempotencyLayer<St>) -> (App, Feed) {
    let (sender, body) = stream();
    let body = Arc::new(Mutex::new(Some(body)));
    let handler = move |_, _| {
        let body = body.lock().unwrap().take().unwrap();
        async { (StatusCode::CREATED, [("trailer", "checksum"), ("location", "/1")], body) }
    };
    (App::new(layer, handler), Feed(sender))
}

async fn open(app: &App) -> Body {
    app.router.clone().oneshot(post("k")).await.unwrap().into_body()
}

async fn next(
    body: &mut (impl http_body::Body<Data = Bytes, Error: std::fmt::Debug> + Unpin),
) -> Bytes {
    body.frame().await.unwrap().unwrap().into_data().unwrap()
}

#[tokio::test]
async fn a_stream_is_live_the_first_time_and_the_same_bytes_after() {
    for protocol in PROTOCOLS {
        let (app, feed) = streaming(layer(MemoryStore::new()));
        let server = Server::start(&app.router).await;
        let mut connection = server.connect(protocol).await;
        let mut body = connection.call(post("k")).await.unwrap().into_body();
        for event in ["data: 1\n\n", "data: 2\n\n"] {
            feed.data(event);
            assert_eq!(next(&mut body).await, event);
            server.send(protocol, post("k")).await.is("409 in_flight");
        }
        drop(feed);
        assert!(body.collect().await.unwrap().to_bytes().is_empty());

        // Two more exchanges on the same connection show that the framing is valid.
        for _ in 0..2 {
            connection.send(post("k")).await.is("201 data: 1\n\ndata: 2\n\n (replay)");
        }
        assert_eq!(app.runs(), 1);
    }
}

#[tokio::test]
async fn trailers_are_replayed_on_either_protocol() {
    let trailers = HeaderMap::from_iter([("checksum".parse().unwrap(), 7.into())]);
    let wanting_trailers =
        || request("POST /", &[("idempotency-key", "k"), ("te", "trailers")], "");
    for first in PROTOCOLS {
        let (app, feed) = streaming(layer(MemoryStore::new()));
        feed.data("a");
        feed.0.send(Ok(Frame::trailers(trailers.clone()))).unwrap();
        let server = Server::start(&app.router).await;
        for protocol in [first, Protocol::Http1, Protocol::Http2] {
            let reply = server.send(protocol, wanting_trailers()).await;
            assert_eq!((reply.text(), reply.trailers.as_ref()), ("a", Some(&trailers)));
        }
        assert_eq!(app.runs(), 1);
    }
}

#[tokio::test]
async fn trailers_that_were_not_announced_survive_http1() {
    let app = App::new(layer(MemoryStore::new()), async |_, _| {
        let trailers = HeaderMap::from_iter([("checksum".parse().unwrap(), 7.into())]);
        Body::new(Body::from("a").with_trailers(async { Some(Ok(trailers)) }))
    });
    let server = Server::start(&app.router).await;
    for protocol in [Protocol::Http2, Protocol::Http1] {
        let sent = request("POST /", &[("idempotency-key", "k"), ("te", "trailers")], "");
        assert_eq!(server.send(protocol, sent).await.trailers.unwrap()["checksum"], "7");
    }
    assert_eq!(app.runs(), 1);
}

#[tokio::test(start_paused = true)]
async fn recording_does_not_wait_for_a_caller_who_left_or_stopped_reading() {
    for leaves in [true, false] {
        let (app, feed) = streaming(layer(MemoryStore::new()));
        let unread = Some(open(&app).await).filter(|_| !leaves);
        feed.data("a");
        feed.data("b");
        drop(feed);
        settled(|| app.send(post("k"))).await.is("201 ab (replay)");
        if let Some(body) = unread {
            assert_eq!(body.collect().await.unwrap().to_bytes(), "ab");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_end_of_a_stream_waits_for_its_record() {
    let link = Faulty::new(ModelStore::default());
    link.once(Call::Complete, Fault::Delay(SECOND));
    let (app, feed) = streaming(layer(link));
    feed.data("a");
    drop(feed);
    app.send(post("k")).await.is("201 a");
    app.send(post("k")).await.is("201 a (replay)");
}

#[tokio::test(start_paused = true)]
async fn a_stream_over_the_limit_or_the_deadline_arrives_whole_and_uses_up_its_key() {
    for layer in [builder().max_response_bytes(1), builder().detached_deadline(SECOND)] {
        let (app, feed) = streaming(layer.build().unwrap());
        let body = open(&app).await;
        feed.data("ab");
        sleep(2 * SECOND).await;
        app.send(post("k")).await.is("410 response_not_stored").says("201");
        feed.data("c");
        drop(feed);
        assert_eq!(body.collect().await.unwrap().to_bytes(), "abc");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_breaks_shows_its_error_and_uses_up_its_key() {
    let (app, feed) = streaming(layer(MemoryStore::new()));
    feed.data("a");
    feed.0.send(Err(io::Error::other("upstream died"))).unwrap();
    let mut body = open(&app).await;
    assert_eq!(next(&mut body).await, "a");
    assert_eq!(body.frame().await.unwrap().unwrap_err().to_string(), "upstream died");
    app.send(post("k")).await.is("410 response_not_stored");
}

#[tokio::test]
async fn a_stream_that_panics_uses_up_its_key() {
    let app = App::new(layer(MemoryStore::new()), async |_, _| {
        Body::from_stream(futures_util::stream::poll_fn(
            |_| -> std::task::Poll<Option<io::Result<Bytes>>> {
                std::panic::resume_unwind(Box::new(()))
            },
        ))
    });
    assert!(tokio::spawn(app.send(post("k"))).await.unwrap_err().is_panic());
    app.send(post("k")).await.is("410 response_not_stored");
}
