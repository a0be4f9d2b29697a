//! Pins version 1 of `docs/format.md`. The values were worked out from that page, apart from this
//! code. If one changes, a retry no longer matches after a deploy: add a version instead.

use axum::{body::Body, extract::Request};
use http::{HeaderMap, HeaderName, StatusCode};
use http_body_util::BodyExt;
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyLayerBuilder, IdempotencyStore, MemoryStore, OnFailure,
    OnMismatch, Payload, Recording, Workspace,
    store::{Claim, Fingerprint, Owner, RecordId, RecordState, StoredResponse},
};

use crate::support::*;

const TENANT: HeaderName = HeaderName::from_static("tenant");
const ID: &str = "7ed386aad4a2c14b94c597569d248935";
const ENDPOINT: &str = "c320cc669c31a1c8c3edd8456ab842b3";
const PAYLOAD: &str = "8dc5d5f09b687485e7b67f2650381015";

fn in_workspace(workspace: Workspace) -> IdempotencyLayerBuilder<MemoryStore> {
    IdempotencyLayer::builder(MemoryStore::new(), workspace)
}

fn by_tenant() -> IdempotencyLayerBuilder<MemoryStore> {
    in_workspace(Workspace::header(TENANT))
}

fn with_body(content_type: &str, body: &'static str) -> Request {
    let headers = [
        ("idempotency-key", "order-1"),
        ("tenant", "acme"),
        ("authorization", "Bearer t"),
        ("content-type", content_type),
    ];
    request("POST /v1/x?a=1", &headers, body)
}

fn sample() -> Request {
    with_body("application/json", r#"{"b":[1,"x"],"a":null}"#)
}

#[tokio::test]
async fn ids() {
    for (builder, id) in [
        (by_tenant(), ID),
        (in_workspace(Workspace::single()), "5dadbf22f638585feac278808a30905a"),
        (in_workspace(Workspace::credentials()), "f3d1a6476d727597bec220ad0c383668"),
        (by_tenant().keys_per_endpoint(true), "a43e837f5df16f9d4b2c5c148d875d2f"),
        (by_tenant().on_mismatch(OnMismatch::RunSeparately), "0fa6ed53648785237f959fe3526a262c"),
    ] {
        assert_eq!(builder.build().unwrap().record_id(sample()).await.unwrap().to_string(), id);
    }
}

#[tokio::test]
async fn payloads() {
    let upload = with_body("multipart/mixed; boundary=B", "--B\r\n\r\nfile\r\n--B--");
    for (payload, sent, digest) in [
        (Payload::bytes(), sample(), PAYLOAD),
        (Payload::bytes(), upload, "80350b43f94dad8be778231fa5dfd988"),
        (Payload::canonical_json(), sample(), "54e4495361ed111a6d5329a877fdfc75"),
        (Payload::from_fn(|_, _| "essence"), sample(), "2e6d8cd4f4ff85cee44130b730c66c57"),
        (Payload::bytes().with_header(TENANT), sample(), "7c7d5a044f5f8d263c1923b99cf60130"),
    ] {
        let layer = by_tenant().payload(payload).build().unwrap();
        App::counting(layer.clone()).send(sent).await;
        let record = layer.store().lookup(&ID.parse().unwrap()).await.unwrap().unwrap();
        assert_eq!(hex::encode(&record.fingerprint().as_bytes()[16..]), digest);
    }
}

#[tokio::test]
async fn derived_keys() {
    let app = App::new(by_tenant().build().unwrap(), async |_, request| {
        request.extensions().get::<Attempt>().unwrap().derive_key("charge")
    });
    app.send(sample()).await.is("200 da9dbf40-cd94-8651-aadf-3108e3e9f941");
}

#[tokio::test]
async fn responses_are_written_and_read() {
    let whole = b"\x03\x04/1\x01\x01a\x02b\x00\x01\x01t\x027\x00\x02ok";
    for (status, recording, bytes, retry) in [
        (201, None, [b"\x01\x00\x00\xc9", &whole[..]].concat(), "201 ok (replay)"),
        (500, Some(Recording::Keep), [b"\x01\x01\x01\xf4", &whole[..]].concat(), "500 ok (replay)"),
        (
            201,
            Some(Recording::Withhold),
            b"\x01\x02\x00\xc9\x03\x04/1\x00".into(),
            "410 response_not_stored",
        ),
        (500, None, b"\x01\x03".into(), "412 original_failed"),
    ] {
        let id: RecordId = ID.parse().unwrap();
        let fingerprint = hex::decode([ENDPOINT, PAYLOAD].concat()).unwrap();
        let fingerprint = Fingerprint::from_bytes(fingerprint.try_into().unwrap());
        let stored = StoredResponse::from_bytes(bytes);

        let writer = by_tenant().on_failure(OnFailure::Reject).build().unwrap();
        let handler = move |_, _| async move {
            let trailers = HeaderMap::from_iter([(HeaderName::from_static("t"), 7.into())]);
            let body = Body::new(Body::from("ok").with_trailers(async { Some(Ok(trailers)) }));
            (
                StatusCode::from_u16(status).unwrap(),
                recording,
                [("location", "/1"), ("a", "b")],
                body,
            )
        };
        App::new(writer.clone(), handler).send(sample()).await;
        let record = writer.store().lookup(&id).await.unwrap().unwrap();
        assert_eq!(*record.fingerprint(), fingerprint);
        let RecordState::Finished(written) = record.state() else { panic!("{record:?}") };
        assert_eq!(written.as_bytes(), stored.as_bytes());

        let reader = by_tenant().build().unwrap();
        let claim = Claim::new(id, fingerprint, Owner::from_bytes([0; 16]));
        reader.store().claim(&claim).await.unwrap();
        reader.store().complete(&claim, &stored).await.unwrap();
        assert_eq!(
            App::counting(reader).send(sample()).await.is(retry).header("location").is_some(),
            retry != "412 original_failed"
        );
    }
}
