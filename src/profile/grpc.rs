//! gRPC says 200 to everything, and puts the real status in a header or a trailer.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header::CONTENT_TYPE};

use super::rejection::{Rejection, RejectionKind};
use crate::header::GRPC_RETRY_PUSHBACK_MS;

const STATUS: HeaderName = HeaderName::from_static("grpc-status");
const MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");
const ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");
const REJECTION: HeaderName = HeaderName::from_static("idempotency-rejection");

const INVALID_ARGUMENT: u16 = 3;
const ALREADY_EXISTS: u16 = 6;
const RESOURCE_EXHAUSTED: u16 = 8;
const FAILED_PRECONDITION: u16 = 9;
const ABORTED: u16 = 10;
const INTERNAL: u16 = 13;
const UNAVAILABLE: u16 = 14;

/// Whether the caller accepts the reply's compression.
pub(crate) fn is_readable(reply: &HeaderMap, request: &HeaderMap) -> bool {
    let Some(encoding) = reply.get(ENCODING).map(HeaderValue::as_bytes) else { return true };
    let lists = request.get_all(ACCEPT_ENCODING).into_iter();
    let mut accepted = lists.flat_map(|list| list.as_bytes().split(|byte| *byte == b','));
    encoding == b"identity" || accepted.any(|accepted| accepted.trim_ascii() == encoding)
}

/// The HTTP status that stands for the `grpc-status` in `fields`, as `google.rpc.Code` maps them.
pub(crate) fn http_status(fields: &HeaderMap) -> Option<StatusCode> {
    let status = match fields.get(STATUS)?.as_bytes() {
        b"0" => 200,
        b"1" => 499,
        b"3" | b"9" | b"11" => 400,
        b"4" => 504,
        b"5" => 404,
        b"6" | b"10" => 409,
        b"7" => 403,
        b"8" => 429,
        b"12" => 501,
        b"14" => 503,
        b"16" => 401,
        _ => 500,
    };
    StatusCode::from_u16(status).ok()
}

/// Tells gRPC's own retry policy how long to wait, or not to retry, if `fields` end a call.
pub(super) fn push_back(fields: &mut HeaderMap, wait: Option<std::time::Duration>) {
    let Some(status) = fields.get(STATUS) else { return };
    // These blame the request, so clients do not retry them. A "never" would only count against the
    // channel's budget for retries (gRFC A6), which a few bad keys could then use up.
    let is_final =
        matches!(status.as_bytes(), b"3" | b"5" | b"6" | b"7" | b"9" | b"11" | b"12" | b"16");
    if wait.is_none() && is_final {
        fields.remove(GRPC_RETRY_PUSHBACK_MS);
    } else {
        let millis = wait.map_or(-1, |wait| wait.as_millis() as i64);
        let _ = fields.try_insert(GRPC_RETRY_PUSHBACK_MS, millis.into());
    }
}

/// A trailers-only response.
pub(super) fn reject(rejection: &Rejection) -> Response<Bytes> {
    use RejectionKind::*;
    let code = match rejection.kind() {
        WorkspaceMissing if rejection.status().is_server_error() => INTERNAL,
        KeyMissing | KeyInvalid | WorkspaceMissing => INVALID_ARGUMENT,
        KeyReused => ALREADY_EXISTS,
        RequestTooLarge | WorkspaceFull => RESOURCE_EXHAUSTED,
        ResponseNotStored | OriginalFailed | OutcomeUnknown => FAILED_PRECONDITION,
        InFlight => ABORTED,
        LayerConflict | StepInvalid => INTERNAL,
        RequestUnreadable | StoreUnavailable | Overloaded => UNAVAILABLE,
    };
    let mut response = Response::new(Bytes::new());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert(STATUS, code.into());
    headers.insert(REJECTION, HeaderValue::from_static(rejection.kind().code()));
    let escape = |byte: u8| match byte {
        b' '..=b'~' if byte != b'%' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    if let Ok(message) = rejection.detail().bytes().map(escape).collect::<String>().try_into() {
        headers.insert(MESSAGE, message);
    }
    response
}
