//! Responses whose status or body does not mean what it usually does.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use axum::{Router, body::Body, extract::Request, response::Response, routing};
use http::{HeaderMap, Method};
use http_body::Frame;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{net::TcpListener, time::timeout};
use tower::{Layer, ServiceExt, service_fn};
use tower_idempotency::{IdempotencyLayer, MemoryStore};

use crate::support::*;

fn covering(method: Method) -> IdempotencyLayer<MemoryStore> {
    builder().methods([method]).build().unwrap()
}

fn keyed(line: &str) -> Request {
    request(line, &[("idempotency-key", "k")], "")
}

fn endless() -> Body {
    Body::from_stream(futures_util::stream::pending::<Result<String, Infallible>>())
}

#[tokio::test(start_paused = true)]
async fn a_204_ends_though_its_body_does_not() {
    for headers in [None, Some([("content-length", "5")])] {
        let app = App::new(layer(MemoryStore::new()), move |_, _| async move {
            (http::StatusCode::NO_CONTENT, headers, endless())
        });
        for expected in ["204 ", "204  (replay)"] {
            timeout(SECOND, app.send(post("k"))).await.expect("it hangs").is(expected);
        }
    }
}

#[tokio::test]
async fn head_keeps_its_length_under_axum() {
    for (path, len) in [("/sized", Some("5")), ("/stated", Some("7")), ("/endless", None)] {
        let routes = Router::new()
            .route("/sized", routing::get(async || "hello"))
            .route("/stated", routing::head(async || [("content-length", "7")]))
            .route("/endless", routing::get(async || endless()));
        let inside = routes.clone().layer(covering(Method::HEAD));
        let around = Router::new().fallback_service(covering(Method::HEAD).layer(routes));
        for router in [inside, around] {
            let (server, sent) = (Server::start(&router).await, || keyed(&format!("HEAD {path}")));
            let first = server.send(Protocol::Http1, sent()).await;
            assert!(len.is_none() || first.is("200 ").header("content-length") == len, "{path}");
            for protocol in PROTOCOLS {
                let retry = server.send(protocol, sent()).await;
                assert_eq!(retry.is("200  (replay)").header("content-length"), len, "{path}");
            }
        }
    }
}

#[tokio::test]
async fn head_keeps_its_length_under_a_plain_service() {
    let hello = service_fn(async |_| Ok::<_, Infallible>(Response::new(Body::from("hello"))));
    let service = TowerToHyperService::new(covering(Method::HEAD).layer(hello));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let connection = Connection::open(listener.local_addr().unwrap(), Protocol::Http1);
    let mut connection = connection.await.unwrap();
    let io = TokioIo::new(listener.accept().await.unwrap().0);
    tokio::spawn(hyper::server::conn::http1::Builder::new().serve_connection(io, service));
    for expected in ["200 ", "200  (replay)"] {
        let reply = connection.send(keyed("HEAD /")).await;
        assert_eq!(reply.is(expected).header("content-length"), Some("5"));
    }
}

#[tokio::test]
async fn a_tunnel_is_never_replayed() {
    let app = App::new(covering(Method::CONNECT), async |_, _| ());
    app.send(keyed("CONNECT localhost:1")).await.is("200 ");
    assert_eq!(app.send(keyed("CONNECT localhost:1")).await.status, 410);
    assert_eq!(app.runs(), 1);

    let runs = Arc::new(AtomicUsize::new(0));
    let counter = runs.clone();
    let plain = covering(Method::CONNECT).layer(service_fn(move |_| {
        counter.fetch_add(1, SeqCst);
        async { Ok::<_, Infallible>(Response::new(Body::empty())) }
    }));
    for expected in ["200 ", "410 response_not_stored"] {
        let response = plain.clone().oneshot(keyed("CONNECT localhost:1")).await.unwrap();
        Reply::read(response).await.is(expected);
    }
    assert_eq!(runs.load(SeqCst), 1);
}

type Fields = &'static [(&'static str, &'static str)];

/// Answers in the request's content type.
fn grpc(head: Fields, data: &'static str, trailers: Fields) -> App {
    let map = |fields: Fields| -> HeaderMap {
        fields.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    };
    App::new(layer(MemoryStore::new()), move |_, request: Request| async move {
        let (feed, body) = stream();
        feed.send(Ok(Frame::data(data.into()))).unwrap();
        if !trailers.is_empty() {
            feed.send(Ok(Frame::trailers(map(trailers)))).unwrap();
        }
        ([("content-type", request.headers()["content-type"].clone())], map(head), body)
    })
}

fn call(content_type: &str, accepted: &str) -> Request {
    let headers = [
        ("idempotency-key", "k"),
        ("content-type", content_type),
        ("grpc-accept-encoding", accepted),
    ];
    request("POST /pay.Pay/Charge", &headers, "")
}

#[tokio::test]
async fn only_a_grpc_reply_that_says_it_succeeded_is_replayed() {
    let (ok, failed): (Fields, Fields) = (&[("grpc-status", "0")], &[("grpc-status", "14")]);
    let (none, other): (Fields, Fields) = (&[], &[("checksum", "1")]);
    for (content_type, head, data, trailers, runs, rejection) in [
        ("application/grpc-web+proto", failed, "", none, 2, None),
        ("application/grpc-web-text", failed, "", none, 2, None),
        ("application/grpc-web", none, "message", none, 1, None),
        ("application/grpc", none, "message", ok, 1, None),
        ("application/grpc", ok, "", none, 1, None),
        ("application/grpc", none, "message", none, 1, Some("response_not_stored")),
        ("application/grpc", none, "message", other, 1, Some("response_not_stored")),
    ] {
        let app = grpc(head, data, trailers);
        assert_eq!(app.send(call(content_type, "identity")).await.text(), data);
        let retry = app.send(call(content_type, "identity")).await;
        assert_eq!(
            (app.runs(), retry.header("idempotency-rejection"), retry.is_replay()),
            (runs, rejection, runs == 1 && rejection.is_none()),
            "{content_type} {head:?} {trailers:?}"
        );
    }
}

#[tokio::test]
async fn a_compressed_grpc_reply_is_replayed_only_to_a_caller_that_can_read_it() {
    for content_type in ["application/grpc", "application/grpc-web"] {
        let app = grpc(&[("grpc-encoding", "gzip")], "packed", &[("grpc-status", "0")]);
        app.send(call(content_type, "gzip")).await.is("200 packed");
        for accepted in ["identity", "zstd,gzip2"] {
            let retry = app.send(call(content_type, accepted)).await;
            let code = retry.header("idempotency-rejection").unwrap_or(retry.text());
            assert!(code.contains("response_not_stored"), "{retry:?}");
        }
        app.send(call(content_type, "zstd, gzip")).await.is("200 packed (replay)");
        assert_eq!(app.runs(), 1);
    }
}
