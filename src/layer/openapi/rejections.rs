//! The rejections that a route's settings allow, and the shape of their bodies.

use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};

use crate::{
    engine::{OnFailure, OnMismatch, Refusal},
    layer::rules::Rules,
    profile::{Dialect, Rejection},
    request::{InvalidKey, RequestError},
    store::{RecordId, StoreError, StoreErrorKind},
};

/// One of each kind, but for those that mean a mistake in the server's set-up.
pub(super) fn samples(rules: &Rules) -> impl Iterator<Item = Rejection> {
    let (reader, settings) = (&rules.reader, &rules.engine.settings);
    let id = RecordId::new("", "a sample");
    let (bad, of_record) = (Rejection::bad_request, |it: Rejection| it.of_record(&id));
    let refused = |refusal| of_record(Rejection::refused(refusal));
    let reads_body = !reader.payload.is_unread();
    let failure_uses_key = matches!(settings.on_failure, OnFailure::Replay | OnFailure::Reject);
    let location = HeaderValue::from_static("/orders/1");
    let outage = StoreError::new(StoreErrorKind::Unavailable, "a sample");
    [
        (reader.keys.is_required, bad(reader.keys.missing())),
        (true, bad(RequestError::KeyInvalid(InvalidKey::TooLong))),
        (true, bad(RequestError::WorkspaceMissing)),
        (reads_body, bad(RequestError::Unreadable)),
        (reads_body, bad(RequestError::TooLarge(Some(reader.max_bytes)))),
        (
            settings.on_mismatch != OnMismatch::RunSeparately,
            refused(Refusal::Mismatch { is_other_endpoint: false, has_lapsed: false }),
        ),
        (true, refused(Refusal::InFlight)),
        (true, of_record(Rejection::not_stored(StatusCode::CREATED, Some(location)))),
        (failure_uses_key, of_record(Rejection::original_failed())),
        // A step can end so under any settings.
        (true, refused(Refusal::OutcomeUnknown)),
        (true, refused(Refusal::Store(outage))),
        (true, refused(Refusal::Draining)),
        (
            settings.max_workspace_bytes.is_some(),
            refused(Refusal::WorkspaceFull(Default::default())),
        ),
    ]
    .into_iter()
    .filter_map(|(is_possible, rejection)| is_possible.then_some(rejection))
}

/// In the part of JSON Schema that OpenAPI 3.0 and 3.1 share.
pub(super) fn schema(dialect: Dialect) -> Value {
    let (string, integer) = (json!({ "type": "string" }), json!({ "type": "integer" }));
    match dialect {
        Dialect::Default | Dialect::Ietf | Dialect::Webhook => json!({
            "type": "object",
            "required": ["type", "title", "status", "code", "detail"],
            "properties": {
                "type": string,
                "title": string,
                "status": integer,
                "code": string,
                "detail": string,
                "record_id": string,
                "original_status": integer,
                "location": string,
            },
        }),
        Dialect::Stripe => json!({
            "type": "object",
            "required": ["error"],
            "properties": {
                "error": {
                    "type": "object",
                    "required": ["type", "message"],
                    "properties": { "type": string, "message": string, "code": string, "doc_url": string },
                },
            },
        }),
    }
}
