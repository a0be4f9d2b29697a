use std::{io, time::Duration};

use http::{StatusCode, header::CONTENT_LENGTH};
use http_body::Frame;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::sleep,
};
use tower_http::limit::RequestBodyLimitLayer;
use tower_idempotency::{IdempotencyLayer, MemoryStore, Workspace};

use crate::support::*;

const KEY: &[(&str, &str)] = &[("idempotency-key", "k")];

#[tokio::test]
async fn a_declared_length_over_the_limit_is_refused_before_the_body() {
    let app = App::counting(layer(MemoryStore::new()));
    let server = Server::start(&app.router).await;
    for protocol in PROTOCOLS {
        let (_never_fed, body) = stream();
        let headers = [("idempotency-key", "k"), ("content-length", "33554433")];
        let reply = server.send(protocol, request("POST /", &headers, body)).await;
        reply.is("413 request_too_large").says("33554432 bytes");
    }
    assert_eq!(app.runs(), 0);
}

#[tokio::test]
async fn an_undeclared_length_is_refused_as_it_passes_a_limit() {
    let own = App::counting(builder().max_request_bytes(4).build().unwrap());
    let outer = App::counting(layer(MemoryStore::new()))
        .map(|app| app.layer(RequestBodyLimitLayer::new(4)));
    for app in [own, outer] {
        let (never_ends, body) = stream();
        never_ends.send(Ok(Frame::data("12345".into()))).unwrap();
        app.send(request("POST /", KEY, body)).await.is("413 request_too_large");
        app.send(request("POST /", KEY, "1234")).await.is("200 run 1");
    }
}

#[tokio::test(start_paused = true)]
async fn no_claim_is_held_while_the_body_is_read() {
    let app = App::counting(layer(MemoryStore::new()));
    let (sender, body) = stream();
    let slow = tokio::spawn(app.send(request("POST /", KEY, body)));
    sleep(SECOND).await;
    app.send(post("k")).await.is("200 run 1");
    sender.send(Err(io::ErrorKind::ConnectionReset.into())).unwrap();
    assert!(slow.await.unwrap().is("400 request_unreadable").should_retry());
}

#[tokio::test]
async fn an_upload_cut_short_does_not_run_or_use_its_key() {
    let app = App::counting(layer(MemoryStore::new()));
    let server = Server::start(&app.router).await;
    let mut socket = TcpStream::connect(server.address).await.unwrap();
    let cut = "POST / HTTP/1.1\r\nHost: a\r\nIdempotency-Key: k\r\nContent-Length: 7\r\n\r\npay";
    socket.write_all(cut.as_bytes()).await.unwrap();
    socket.shutdown().await.unwrap();
    socket.read_to_end(&mut Vec::new()).await.unwrap();
    server.send(Protocol::Http1, post("k")).await.is("200 run 1");
}

#[tokio::test]
async fn a_body_that_ends_before_its_declared_length_is_broken() {
    let three_of_seven = || {
        let (sender, body) = stream();
        sender.send(Ok(Frame::data("pay".into()))).unwrap();
        body
    };
    let app = App::new(layer(MemoryStore::new()), move |_, _| async move {
        ([("content-length", "7")], three_of_seven())
    });
    let headers = [("idempotency-key", "k"), ("content-length", "7")];
    app.send(request("POST /", &headers, three_of_seven())).await.is("400 request_unreadable");
    app.send(post("k")).await.is("200 pay");
    app.send(post("k")).await.is("410 response_not_stored");
}

#[tokio::test]
async fn a_response_over_the_limit_arrives_whole_and_uses_up_its_key() {
    for protocol in PROTOCOLS {
        let app = App::new(layer(MemoryStore::new()), async |_, _| {
            (StatusCode::CREATED, [("location", "/exports/1")], vec![7; (16 << 20) + 1])
        });
        let server = Server::start(&app.router).await;
        assert!(server.send(protocol, post("k")).await.body == vec![7; (16 << 20) + 1]);
        let retry = server.send(protocol, post("k")).await;
        assert_eq!(retry.is("410 response_not_stored").header("location"), Some("/exports/1"));
        assert_eq!((retry.json()["original_status"].as_u64(), app.runs()), (Some(201), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_used_up_stays_so_after_the_lease() {
    let layer = IdempotencyLayer::builder(ModelStore::default(), Workspace::single());
    let app =
        App::new(layer.max_response_bytes(4).build().unwrap(), async |run, _| "x".repeat(3 + run));
    app.send(post("fits")).await.is("200 xxxx");
    app.send(post("over")).await.is("200 xxxxx");
    sleep(90 * SECOND).await;
    app.send(post("fits")).await.is("200 xxxx (replay)");
    app.send(post("over")).await.is("410 response_not_stored");
}

#[test]
fn a_bad_setting_is_an_error_that_names_it() {
    for (builder, setting) in [
        (builder().ttl(Duration::ZERO), "ttl"),
        (builder().ttl(Duration::MAX), "ttl"),
        (builder().lease(Duration::ZERO), "lease"),
        (builder().lease(Duration::MAX), "lease"),
        (builder().store_timeout(Duration::ZERO), "store_timeout"),
        (builder().detached_deadline(Duration::MAX), "detached_deadline"),
        (builder().wait_for_in_flight(Duration::MAX), "wait_for_in_flight"),
        (builder().methods([]), "methods"),
        (builder().key_headers([]), "key_headers"),
        (builder().max_detached(0), "max_detached"),
        (builder().keep_header(CONTENT_LENGTH), "keep_header"),
        (builder().replay_marker(CONTENT_LENGTH), "replay_marker"),
    ] {
        assert_eq!(builder.build().unwrap_err().setting(), setting);
    }
}

#[tokio::test(start_paused = true)]
async fn the_largest_settings_work() {
    let century = 36_500 * DAY;
    let layer = IdempotencyLayer::builder(ModelStore::default(), Workspace::single())
        .ttl(century)
        .lease(century)
        .store_timeout(century)
        .detached_deadline(century)
        .wait_for_in_flight(century)
        .max_request_bytes(usize::MAX)
        .max_response_bytes(usize::MAX)
        .max_detached(usize::MAX);
    let (app, gate) = App::gated(layer.build().unwrap());
    app.start_and_leave(post("k")).await;
    gate.open();
    app.send(post("k")).await.is("200 run 1 (replay)");
}
