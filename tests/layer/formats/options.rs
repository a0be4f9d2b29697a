//! Pins narrowed workspaces, ignored bodies and numbers by value. The values were worked out from
//! `docs/format.md`, apart from this code. If one changes, a retry no longer matches after a deploy.

use axum::extract::Request;
use http::HeaderName;
use tower_idempotency::{
    IdempotencyLayer, IdempotencyStore, MemoryStore, Payload, Profile, Workspace, store::RecordId,
};

use crate::support::*;

const TENANT: HeaderName = HeaderName::from_static("tenant");

fn sample() -> Request {
    let headers = [("idempotency-key", "order-1"), ("tenant", "eu"), ("host", "Shop.example:443")];
    request("POST /", &headers, "[1.0, -0.250, 1200, -0.0, 1e99999999999999999999, true]")
}

#[tokio::test]
async fn ids() {
    let acme = || Workspace::named("acme");
    for (workspace, id) in [
        (acme(), "7ed386aad4a2c14b94c597569d248935"),
        (acme().per_header(HeaderName::from_static("absent")), "7ed386aad4a2c14b94c597569d248935"),
        (acme().per_header(TENANT), "68ac0f6172e6da1c6ea5fed7c19b7fdd"),
        (acme().per_host(), "b85c05761b1586a7e9aaff865e242aa1"),
        (acme().per_header(TENANT).per_host(), "ecb8dd1ca9ba8f9e773f612bcf96b4f6"),
        (Workspace::extractor((), |(): ()| 42_u64), "ea0047007f261fa09c454dfe03a78e5c"),
    ] {
        let layer = IdempotencyLayer::new(MemoryStore::new(), workspace);
        assert_eq!(layer.record_id(sample()).await.unwrap().to_string(), id);
    }
}

#[tokio::test]
async fn payloads() {
    let with = |payload| builder().payload(payload);
    for (builder, digest) in [
        (builder().profile(Profile::webhook()), "4a64a107f0cb32536e5bce6c98c393db"),
        (with(Payload::unread()), "4a64a107f0cb32536e5bce6c98c393db"),
        (with(Payload::unread().with_header(TENANT)), "3712fd9edeade99a68981c652fb251e4"),
        (
            with(Payload::canonical_json().with_numbers_by_value()),
            "5accadffe7f5c4e7c8ce364a82f52669",
        ),
    ] {
        let layer = builder.build().unwrap();
        App::counting(layer.clone()).send(sample()).await;
        let record = layer.store().lookup(&RecordId::new("", "order-1")).await.unwrap().unwrap();
        assert_eq!(hex::encode(&record.fingerprint().as_bytes()[16..]), digest);
    }
}
