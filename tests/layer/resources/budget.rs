//! What callers who stall, stop reading or leave can make the layer hold.

use std::{convert::Infallible, io};

use axum::{body::Body, extract::Request, response::Response};
use bytes::Bytes;
use http::HeaderName;
use http_body::Frame;
use tokio::time::{Instant, sleep};
use tower::ServiceExt;
use tower_idempotency::{
    IdempotencyLayer, IdempotencyLayerBuilder, IdempotencyStore, MemoryStore, Workspace,
};

use crate::support::*;

/// A tenth of one workspace's share.
const UNIT: usize = 30_000;
const SHARE: usize = 10 * UNIT;

fn tenants<St: IdempotencyStore>(store: St) -> IdempotencyLayerBuilder<St> {
    IdempotencyLayer::builder(store, Workspace::header(HeaderName::from_static("tenant")))
}

/// The path says what to answer: `/sized/N` or `/stream/N` for N units, and otherwise `ok`.
fn app<St: IdempotencyStore>(store: St) -> App {
    let layer = tenants(store).max_buffered_bytes(SHARE / 3 * 4).build().unwrap();
    App::new(layer, async |_, request: Request| match request.uri().path()[1..].split_once('/') {
        Some(("sized", units)) => zeros(units.parse::<usize>().unwrap() * UNIT).into(),
        Some(("stream", units)) => chunked(units.parse().unwrap()),
        _ => Body::from("ok"),
    })
}

fn zeros(len: usize) -> Bytes {
    vec![0; len].into()
}

fn chunked(units: usize) -> Body {
    let chunks = (0..units).map(|_| Ok::<_, Infallible>(zeros(UNIT)));
    Body::from_stream(futures_util::stream::iter(chunks))
}

fn keyed(tenant: &str, key: &str, path: &str, body: impl Into<Body>) -> Request {
    request(&format!("POST {path}"), &[("tenant", tenant), ("idempotency-key", key)], body)
}

async fn unread(app: &App, request: Request) -> Response {
    let response = app.router.clone().oneshot(request).await.unwrap();
    sleep(SECOND).await;
    response
}

/// An upload of the whole share fits only if every charge has been given back.
async fn assert_all_is_free(app: &App) {
    sleep(SECOND).await;
    app.send(keyed("a", "whole", "/", zeros(SHARE))).await.is("200 ok");
    app.send(keyed("a", "over", "/", zeros(SHARE + 1))).await.is("503 overloaded");
}

#[tokio::test(start_paused = true)]
async fn stalled_uploads_take_one_share_for_a_minute() {
    let (app, start) = (app(MemoryStore::new()), Instant::now());
    let mut stalled = Vec::new();
    for n in 0..60 {
        let (feed, body) = stream();
        feed.send(Ok(Frame::data(zeros(UNIT)))).unwrap();
        stalled.push((feed, tokio::spawn(app.send(keyed("a", &n.to_string(), "/", body)))));
    }
    sleep(SECOND).await;
    app.send(keyed("a", "large", "/", zeros(UNIT))).await.is("503 overloaded");
    app.send(keyed("a", "small", "/", "payload")).await.is("200 ok");
    app.send(keyed("b", "large", "/", zeros(3 * UNIT))).await.is("200 ok");
    app.send(keyed("b", "larger", "/", zeros(4 * UNIT))).await.is("503 overloaded");

    let mut timed_out = 0;
    for (_feed, call) in stalled {
        let reply = call.await.unwrap();
        assert!(reply.should_retry());
        if reply.summary() != "503 overloaded" {
            assert_eq!(reply.says("no progress").json()["code"], "request_unreadable");
            timed_out += 1;
        }
    }
    assert_eq!((timed_out, start.elapsed(), app.runs()), (10, 60 * SECOND, 2));
    assert_all_is_free(&app).await;
}

#[tokio::test(start_paused = true)]
async fn only_data_keeps_a_slow_upload_alive() {
    for (chunk, runs) in [("x", 1), ("", 0)] {
        let (app, (feed, body)) = (app(MemoryStore::new()), stream());
        let call = tokio::spawn(app.send(keyed("a", "k", "/", body)));
        for _ in 0..5 {
            sleep(59 * SECOND).await;
            let _ = feed.send(Ok(Frame::data(chunk.into())));
        }
        drop(feed);
        assert_eq!((call.await.unwrap().status == 200, app.runs()), (runs == 1, runs));
    }
}

#[tokio::test(start_paused = true)]
async fn readers_who_stop_take_one_share_and_still_get_every_byte() {
    for path in ["/stream/3", "/sized/3"] {
        let app = app(MemoryStore::new());
        let mut stopped = Vec::new();
        for n in 0..10 {
            stopped.push(unread(&app, keyed("a", &n.to_string(), path, "")).await);
        }
        app.send(keyed("a", "large", "/", zeros(2 * UNIT))).await.is("503 overloaded");
        app.send(keyed("b", "large", "/", zeros(2 * UNIT))).await.is("200 ok");
        for response in stopped {
            assert_eq!(Reply::read(response).await.body.len(), 3 * UNIT, "{path}");
        }
        assert!(app.send(keyed("a", "0", path, "")).await.is_replay(), "{path}");
        app.send(keyed("a", "9", path, "")).await.is("410 response_not_stored");
        assert_eq!(app.runs(), 11);
        assert_all_is_free(&app).await;
    }
}

#[tokio::test(start_paused = true)]
async fn unread_replays_are_counted_only_where_they_are_copies() {
    for (app, fitting) in [(app(ModelStore::default()), 5), (app(MemoryStore::new()), 8)] {
        let sent = || keyed("a", "k", "/sized/2", "");
        app.send(sent()).await;
        let mut replies = Vec::new();
        for _ in 0..8 {
            replies.push(unread(&app, sent()).await);
        }
        assert_eq!(replies.iter().filter(|reply| reply.status() == 200).count(), fitting);
        drop(replies);
        assert!(app.send(sent()).await.is_replay());
        assert_eq!(app.runs(), 1);
        assert_all_is_free(&app).await;
    }
}

#[tokio::test(start_paused = true)]
async fn every_way_out_gives_its_charge_back() {
    let store = Faulty::new(ModelStore::default());
    let app = app(store.clone());
    for is_broken in [true, false] {
        let (feed, body) = stream();
        feed.send(Ok(Frame::data(zeros(UNIT)))).unwrap();
        let call = tokio::spawn(app.send(keyed("a", "upload", "/", body)));
        sleep(SECOND).await;
        match is_broken {
            true => feed.send(Err(io::Error::other("reset"))).unwrap(),
            false => call.abort(),
        }
        assert_eq!(call.await.is_ok(), is_broken);
    }
    app.send(keyed("a", "upload", "/", chunked(11))).await.is("503 overloaded");
    store.once(Call::Claim, Fault::DOWN);
    app.send(keyed("a", "upload", "/", zeros(UNIT))).await.is("503 store_unavailable");
    assert_eq!(app.runs(), 0);

    for path in ["/sized/2", "/stream/2", "/sized/20", "/stream/20"] {
        store.once(Call::Complete, Fault::DOWN);
        drop(unread(&app, keyed("a", path, path, zeros(UNIT))).await);
        app.send(keyed("a", path, path, zeros(UNIT))).await;
        app.send(keyed("a", path, path, zeros(UNIT + 1))).await.is("409 key_reused");
    }
    assert_eq!(app.runs(), 4);
    assert_all_is_free(&app).await;
}

#[tokio::test(start_paused = true)]
async fn one_workspace_leaves_a_quarter_of_the_detached_work_to_others() {
    let (app, gate) = App::gated(tenants(MemoryStore::new()).max_detached(4).build().unwrap());
    let answer = |tenant| tokio::time::timeout(SECOND, app.send(keyed(tenant, "new", "/", "")));
    for key in ["1", "2", "3"] {
        app.start_and_leave(keyed("a", key, "/", "")).await;
    }
    answer("a").await.unwrap().is("503 overloaded");
    app.start_and_leave(keyed("b", "1", "/", "")).await;
    answer("c").await.unwrap().is("503 overloaded");
    gate.open();
    sleep(SECOND).await;
    answer("a").await.unwrap().is("200 run 5");
}
