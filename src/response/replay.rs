//! Answers a request whose key has a finished record.

use bytes::Bytes;
use http::{HeaderMap, Response, header::CONTENT_LENGTH, request::Parts};
use http_body::Body;

use super::{body::ResponseBody, draft::is_tunnel, trailers::announce_trailers};
use crate::{
    engine::{Engine, Identity, Outcome, SharedMemory, telemetry},
    format::{Decoded, StoredResponse},
    lock::lock,
    profile::{Dialect, Rejection, Renderer, grpc},
    request::Wire,
};

pub(crate) fn replay<B: Body>(
    engine: &Engine,
    renderer: &Renderer,
    identity: &Identity,
    request: &Parts,
    record: StoredResponse,
    memory: Option<SharedMemory>,
) -> Result<Response<ResponseBody<B>>, Rejection> {
    let (status, is_failure, mut headers, trailers, body) = match record.decode() {
        Ok(Decoded::Response { status, is_failure, headers, trailers, body }) => {
            (status, is_failure, headers, trailers, body)
        }
        // The sender wants to know only that the event was handled.
        Ok(Decoded::NotStored { status, .. })
            if status.is_success() && renderer.dialect == Dialect::Webhook =>
        {
            (status, false, HeaderMap::new(), None, Bytes::new())
        }
        Ok(Decoded::NotStored { status, location }) => {
            return Err(Rejection::not_stored(status, location));
        }
        Ok(Decoded::Failed) => return Err(Rejection::original_failed()),
        Err(error) => return Err(Rejection::unreadable_record(&identity.id, error)),
    };
    let wire = Wire::of(request);
    if is_tunnel(status, wire) {
        return Err(Rejection::not_stored(status, None));
    }
    if (wire.is_grpc || wire.is_grpc_web)
        && !body.is_empty()
        && !grpc::is_readable(&headers, &request.headers)
    {
        return Err(Rejection::encoding_not_accepted(status));
    }
    if body.is_empty() && !wire.is_head {
        // `OnMismatch::Replay` can give the answer to HEAD to another method.
        headers.remove(CONTENT_LENGTH);
    }
    renderer.mark_replay(&mut headers, is_failure);
    if let Some(trailers) = &trailers {
        announce_trailers(&mut headers, trailers, wire);
    }

    let mut response = Response::new(if wire.is_head && body.is_empty() {
        ResponseBody::omitted()
    } else {
        ResponseBody::whole(reserved(engine, identity, body, memory)?, trailers)
    });
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response.extensions_mut().insert(Outcome::Replayed);
    response.extensions_mut().insert(identity.id);
    telemetry::outcome(&identity.id, Outcome::Replayed);
    Ok(response)
}

/// A replay that is a copy lasts until its callers have read it.
fn reserved(
    engine: &Engine,
    identity: &Identity,
    body: Bytes,
    memory: Option<SharedMemory>,
) -> Result<Bytes, Rejection> {
    struct Reserved(Bytes, #[expect(dead_code, reason = "held for its drop")] SharedMemory);

    impl AsRef<[u8]> for Reserved {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    if !engine.copies_replays() || !engine.memory.counts(body.len()) {
        return Ok(body);
    }
    let memory = memory.unwrap_or_default();
    let has_room =
        engine.memory.allowance(identity.workspace).raise(&mut lock(&memory), body.len());
    has_room.then(|| Bytes::from_owner(Reserved(body, memory))).ok_or_else(Rejection::no_memory)
}
