//! Bodies that stream to the handler, sent by clients that read nothing until they have written.

use axum::extract::Request;
use http::{HeaderName, StatusCode};
use http_body_util::BodyExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tower_idempotency::Payload;

use crate::support::*;

/// Over the limit for a body that is read, and more than a socket's buffers hold.
const MIB: usize = 40;
const EXPECT: &str = "expect: 100-continue\r\n";
const KEY: &str = "idempotency-key: k\r\n";

async fn files() -> (App, Server) {
    let payload = Payload::unread().with_header(HeaderName::from_static("content-digest"));
    let layer = builder().route("/files", |route| route.payload(payload).require_key(true));
    let app = App::new(layer.build().unwrap(), async |run, request: Request| {
        let (mut body, mut len) = (request.into_body(), 0);
        while let Some(frame) = body.frame().await {
            len += frame.or(Err(StatusCode::BAD_REQUEST))?.data_ref().map_or(0, |data| data.len());
        }
        Ok::<_, StatusCode>(format!("run {run} of {} MiB", len >> 20))
    });
    let server = Server::start(&app.router).await;
    (app, server)
}

async fn send_head(server: &Server, headers: &str) -> TcpStream {
    let mut socket = TcpStream::connect(server.address).await.unwrap();
    let len = MIB << 20;
    let head = format!("PUT /files HTTP/1.1\r\nhost: a\r\ncontent-length: {len}\r\n{headers}\r\n");
    socket.write_all(head.as_bytes()).await.unwrap();
    socket
}

async fn read_until(socket: &mut TcpStream, end: &str) -> String {
    let mut answer = String::new();
    while !answer.ends_with(end) {
        answer.push(socket.read_u8().await.unwrap_or_else(|_| panic!("only {answer:?}")).into());
    }
    answer
}

async fn upload(server: &Server, headers: &str, end: &str) -> String {
    let (mut socket, piece) = (send_head(server, headers).await, vec![0; 1 << 20]);
    for _ in 0..MIB {
        socket.write_all(&piece).await.unwrap();
    }
    read_until(&mut socket, end).await
}

#[tokio::test]
async fn a_client_that_writes_everything_first_gets_its_answer() {
    for expect in ["", EXPECT] {
        let ((app, server), keyed) = (files().await, [KEY, expect].concat());
        assert!(!upload(&server, &keyed, "run 1 of 40 MiB").await.contains("replayed"));
        assert!(upload(&server, &keyed, "run 1 of 40 MiB").await.contains("replayed: true"));
        let other_file = format!("{keyed}content-digest: other\r\n");
        assert!(upload(&server, &other_file, "}").await.contains("key_reused"));
        assert!(upload(&server, expect, "}").await.contains("key_missing"));
        assert_eq!(app.runs(), 1);
    }
}

#[tokio::test]
async fn a_client_that_asks_first_is_spared_the_upload() {
    let (app, server) = files().await;
    upload(&server, KEY, "MiB").await;
    let answer = read_until(&mut send_head(&server, &[KEY, EXPECT].concat()).await, "MiB").await;
    assert!(answer.starts_with("HTTP/1.1 200") && answer.contains("replayed: true"), "{answer}");
    // Its next request on this connection would be taken for the body.
    assert!(answer.contains("connection: close"), "{answer}");
    assert_eq!(app.runs(), 1);
}

#[tokio::test]
async fn an_upload_that_breaks_off_frees_its_key() {
    let (app, server) = files().await;
    let socket = send_head(&server, KEY).await;
    app.until_runs(1).await;
    drop(socket);
    let retry = || request("PUT /files", &[("idempotency-key", "k")], vec![0; MIB << 20]);
    settled(|| server.send(Protocol::Http2, retry())).await.is("200 run 2 of 40 MiB");
    server.send(Protocol::Http2, retry()).await.is("200 run 2 of 40 MiB (replay)");
}
