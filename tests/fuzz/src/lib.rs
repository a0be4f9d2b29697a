use std::convert::Infallible;

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http::request;
use http_body::Frame;
use http_body_util::StreamBody;
use tower_idempotency::{
    IdempotencyLayer, IdempotencyLayerBuilder, MemoryStore, OnMismatch, Workspace, store::RecordId,
};

pub type Layer = IdempotencyLayer<MemoryStore>;

pub fn builder() -> IdempotencyLayerBuilder<MemoryStore> {
    IdempotencyLayer::builder(MemoryStore::new(), Workspace::single())
}

/// Under this setting two requests have the same id exactly when their fingerprints match.
pub fn fingerprinting() -> IdempotencyLayerBuilder<MemoryStore> {
    builder().on_mismatch(OnMismatch::RunSeparately)
}

pub fn keyed() -> request::Builder {
    http::Request::post("/").header("idempotency-key", "k")
}

/// `None` if the request is refused, or cannot be put in HTTP.
pub fn id(
    layer: &Layer,
    head: request::Builder,
    body: &[u8],
    chunk_len: usize,
) -> Option<RecordId> {
    let frame = |chunk| Ok::<_, Infallible>(Frame::data(Bytes::copy_from_slice(chunk)));
    let body = StreamBody::new(stream::iter(body.chunks(chunk_len).map(frame)));
    layer.record_id(head.body(body).ok()?).now_or_never().expect("nothing waits").ok()
}
