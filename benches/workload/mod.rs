//! The request and the handler that every benchmark uses.
#![allow(dead_code)]

use std::time::Instant;

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::Request,
    http::{HeaderName, HeaderValue, Method, StatusCode, Uri, header},
    response::IntoResponse,
    routing::post,
};
use bytes::Bytes;
use tokio::runtime::{Builder, Runtime};
use tower::Service;
use tower_idempotency::{IdempotencyLayer, IdempotencyStore, Workspace};

pub(crate) const TENANT: HeaderName = HeaderName::from_static("x-tenant");
pub(crate) const BODY: Bytes = Bytes::from_static(&[b'x'; 256]);
const KEY: HeaderName = HeaderName::from_static("idempotency-key");
const JSON: HeaderValue = HeaderValue::from_static("application/json");

/// Takes the body, and answers with three headers and 256 bytes that, like a real handler's, are new.
async fn handler(request: Request) -> impl IntoResponse {
    let mut frames = request.into_body().into_data_stream();
    while futures_util::StreamExt::next(&mut frames).await.is_some() {}
    let headers = const {
        [
            (header::CONTENT_TYPE, JSON),
            (header::LOCATION, HeaderValue::from_static("/v1/messages/msg_0123456789abcdef")),
            (HeaderName::from_static("x-api-version"), HeaderValue::from_static("2026-01-01")),
        ]
    };
    (StatusCode::CREATED, headers, Body::from(BODY.to_vec()))
}

pub(crate) fn routes() -> Router {
    Router::new().route("/v1/messages", post(handler))
}

/// `with_state` builds each route once, as `axum::serve` does.
pub(crate) fn bare() -> Router {
    routes().with_state(())
}

pub(crate) fn workspace() -> Workspace {
    Workspace::header(TENANT)
}

pub(crate) fn layered(store: impl IdempotencyStore) -> Router {
    routes().layer(IdempotencyLayer::new(store, workspace())).with_state(())
}

/// The key has 36 characters.
pub(crate) fn request(key: Option<u64>, body: impl Into<Body>) -> Request {
    let mut request = Request::new(body.into());
    *request.method_mut() = Method::POST;
    *request.uri_mut() = Uri::from_static("/v1/messages");
    let headers = request.headers_mut();
    headers.insert(header::CONTENT_TYPE, JSON);
    headers.insert(TENANT, const { HeaderValue::from_static("acme") });
    if let Some(key) = key {
        let mut text = *b"6f1c2a9e-3b7d-4c58-a0e40000000000000";
        for (index, digit) in text[20..].iter_mut().enumerate() {
            *digit = b'a' + (key >> (4 * index) & 15) as u8;
        }
        headers.insert(KEY, HeaderValue::from_bytes(&text).unwrap());
    }
    request
}

pub(crate) async fn send(router: &mut Router, request: Request) {
    let response = router.call(request).await.unwrap();
    assert_eq!(response.status(), StatusCode::CREATED);
    assert_eq!(to_bytes(response.into_body(), 256).await.unwrap().len(), 256);
}

/// The mean time of a request with each key, in nanoseconds.
pub(crate) async fn time_each(
    router: &mut Router,
    keys: impl ExactSizeIterator<Item = Option<u64>>,
) -> f64 {
    let (count, start) = (keys.len(), Instant::now());
    for key in keys {
        send(router, request(key, BODY)).await;
    }
    start.elapsed().as_nanos() as f64 / count as f64
}

pub(crate) fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

pub(crate) fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
