//! A success whose body is cut off on its way.

use std::{net::SocketAddr, time::Duration};

use http_body_util::{BodyExt, Full};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tower::{BoxError, Layer, ServiceExt};
use tower_idempotency::{
    MemoryStore,
    client::{Backoff, CallInfo, KeyLayer, RetryLayer, RetryLayerBuilder},
};

use crate::support::*;

const LIMIT: usize = 1 << 20;

/// What the proxy does to one connection.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Pass,
    /// It hangs up in the middle of the body.
    Cut,
    /// It goes silent there.
    Stall,
    /// It hangs up before the head.
    Drop,
}
use Fate::*;

/// Each connection gets the next of `fates`, and then the last again.
async fn proxy(server: SocketAddr, fates: &'static [Fate]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/pay", listener.local_addr().unwrap());
    tokio::spawn(async move {
        for index in 0.. {
            let (caller, _) = listener.accept().await.unwrap();
            tokio::spawn(relay(caller, server, fates[index.min(fates.len() - 1)]));
        }
    });
    url
}

async fn relay(mut caller: TcpStream, server: SocketAddr, fate: Fate) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    let ((mut requests, mut to_caller), (responses, mut to_server)) =
        (caller.split(), server.split());
    let back = async {
        let bytes = match fate {
            Pass => u64::MAX,
            Cut | Stall => 1000,
            Drop => 1,
        };
        io::copy(&mut responses.take(bytes), &mut to_caller).await?;
        if fate == Stall { std::future::pending().await } else { to_caller.shutdown().await }
    };
    tokio::select! {
        result = io::copy(&mut requests, &mut to_server) => result.map(drop),
        result = back => result,
    }
}

async fn shop(len: usize, fates: &'static [Fate]) -> (App, Server, String) {
    let app = App::new(layer(MemoryStore::new()), move |_, _| async move { "x".repeat(len) });
    let server = Server::start(&app.router).await;
    let url = proxy(server.address, fates).await;
    (app, server, url)
}

fn retries() -> RetryLayerBuilder {
    RetryLayer::builder().max_attempts(3).backoff(Backoff::linear(Duration::ZERO, Duration::ZERO))
}

async fn pay(retries: RetryLayerBuilder, url: &str) -> reqwest::Response {
    let http = reqwest::Client::builder().no_proxy().build().unwrap();
    let request = http.post(url).body("5").build().unwrap();
    retries.build().unwrap().layer(http).oneshot(request).await.unwrap()
}

fn call(response: &reqwest::Response) -> (u16, u32, bool) {
    let call = response.extensions().get::<CallInfo>().unwrap();
    assert!(!call.may_have_taken_effect());
    (response.status().as_u16(), call.attempts(), call.is_replay())
}

#[tokio::test]
async fn a_cut_body_is_asked_for_again_under_the_same_key() {
    for len in [2000, LIMIT] {
        let (app, _server, url) = shop(len, &[Cut, Cut, Pass]).await;
        let response = pay(retries(), &url).await;
        assert_eq!(call(&response), (200, 3, true));
        assert_eq!((response.url().as_str(), response.content_length()), (&*url, Some(len as u64)));
        assert!(response.remote_addr().is_some());
        assert_eq!((response.text().await.unwrap(), app.runs()), ("x".repeat(len), 1));
    }
}

#[cfg(feature = "reqwest-middleware")]
#[tokio::test]
async fn the_middleware_asks_again_too() {
    let (app, _server, url) = shop(2000, &[Cut, Pass]).await;
    let http = reqwest::Client::builder().no_proxy().build().unwrap();
    let client = reqwest_middleware::ClientBuilder::new(http).with(retries().build().unwrap());
    let response = client.build().post(url).body("5").send().await.unwrap();
    assert_eq!((response.bytes().await.unwrap().len(), app.runs()), (2000, 1));
}

#[tokio::test]
async fn if_no_retry_does_better_the_caller_still_learns_of_the_success() {
    for (fates, is_replay) in [(&[Cut][..], true), (&[Cut, Drop], false)] {
        let (app, _server, url) = shop(2000, fates).await;
        let response = pay(retries(), &url).await;
        assert_eq!((call(&response), app.runs()), ((200, 3, is_replay), 1));
        assert!(response.bytes().await.is_err());
    }
}

#[tokio::test]
async fn a_larger_body_or_a_call_without_a_key_is_not_asked_for_again() {
    let keyless = retries().keys(KeyLayer::new().methods([http::Method::PUT]));
    for (len, retries) in [(LIMIT + 1, retries()), (2000, keyless)] {
        let (app, _server, url) = shop(len, &[Cut, Pass]).await;
        let response = pay(retries, &url).await;
        assert_eq!((call(&response), app.runs()), ((200, 1, false), 1));
        assert!(response.bytes().await.is_err());
    }
}

#[tokio::test]
async fn a_slow_body_and_one_of_unknown_length_stream() {
    let (app, _server, url) = shop(2000, &[Stall]).await;
    let mut response = pay(retries().attempt_timeout(2 * SECOND), &url).await;
    assert_eq!((response.content_length(), app.runs()), (Some(2000), 1));
    assert!(response.chunk().await.unwrap().unwrap().starts_with(b"x"));

    let app = App::new(layer(MemoryStore::new()), async |_, _| {
        use futures_util::{StreamExt, stream};
        axum::body::Body::from_stream(stream::iter([io::Result::Ok("x")]).chain(stream::pending()))
    });
    let server = Server::start(&app.router).await;
    let patient = retries().attempt_timeout(DAY).overall_timeout(DAY);
    let mut response = pay(patient, &format!("http://{}/", server.address)).await;
    assert_eq!((response.chunk().await.unwrap().unwrap(), app.runs()), ("x".into(), 1));
}

/// As the documentation of `RetryLayer` advises.
#[tokio::test]
async fn hyper_asks_again_if_the_body_is_read_inside_the_layer() {
    let (app, _server, url) = shop(2000, &[Cut, Pass]).await;
    let hyper = Client::builder(TokioExecutor::new()).build_http().map_err(BoxError::from);
    let whole = hyper.and_then(async |response: http::Response<hyper::body::Incoming>| {
        let (head, body) = response.into_parts();
        Ok::<_, BoxError>(http::Response::from_parts(
            head,
            Full::new(body.collect().await?.to_bytes()),
        ))
    });
    let request = http::Request::post(url).body(String::from("5")).unwrap();
    let response = retries().build().unwrap().layer(whole).oneshot(request).await.unwrap();
    assert_eq!((Reply::read(response).await.text().len(), app.runs()), (2000, 1));
}
