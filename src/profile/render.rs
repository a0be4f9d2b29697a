use std::sync::Arc;

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Response, StatusCode,
    header::{CONTENT_TYPE, LINK, LOCATION, RETRY_AFTER},
};
use serde_json::{Value, json};

use super::{
    grpc,
    rejection::{Rejection, RejectionKind},
};
use crate::header::{
    IDEMPOTENCY_RECORD_ID, IDEMPOTENCY_UNFINISHED, IDEMPOTENT_REPLAYED, STRIPE_SHOULD_RETRY,
    X_SHOULD_RETRY,
};

pub(crate) type RenderFn = Arc<dyn Fn(&Rejection) -> Option<Response<Bytes>> + Send + Sync>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    Default,
    Ietf,
    Stripe,
    /// A sender may take 410 to mean that the endpoint is gone for good.
    Webhook,
}

/// Puts what the layer has to say on the wire.
#[derive(Clone)]
pub(crate) struct Renderer {
    pub(crate) dialect: Dialect,
    pub(crate) custom: Option<RenderFn>,
    pub(crate) replay_marker: Option<HeaderName>,
    pub(crate) documentation: Option<String>,
}

impl Default for Renderer {
    fn default() -> Self {
        Self {
            dialect: Dialect::Default,
            custom: None,
            replay_marker: Some(IDEMPOTENT_REPLAYED),
            documentation: None,
        }
    }
}

impl Renderer {
    pub(crate) fn reject(&self, mut rejection: Rejection, is_grpc: bool) -> Response<Bytes> {
        match (rejection.kind(), self.dialect) {
            (RejectionKind::KeyReused, Dialect::Ietf) => {
                rejection.status = StatusCode::UNPROCESSABLE_ENTITY
            }
            (RejectionKind::KeyReused, Dialect::Stripe) => {
                rejection.status = StatusCode::BAD_REQUEST
            }
            (RejectionKind::ResponseNotStored, Dialect::Webhook) => {
                rejection.status = StatusCode::CONFLICT
            }
            _ => {}
        }
        let mut response = if is_grpc {
            grpc::reject(&rejection)
        } else if let Some(response) = self.custom.as_ref().and_then(|render| render(&rejection)) {
            response
        } else if self.dialect == Dialect::Stripe {
            stripe_error(&rejection, self.documentation.as_deref())
        } else {
            problem(&rejection, self.documentation.as_deref())
        };

        let headers = response.headers_mut();
        self.advise(headers, &rejection);
        if let Some(location) = rejection.original_location() {
            headers.entry(LOCATION).or_insert(location.clone());
        }
        if rejection.is_unfinished {
            headers.insert(IDEMPOTENCY_UNFINISHED, HeaderValue::from_static("true"));
        }
        if let Some(url) = &self.documentation
            && let Ok(link) = format!("<{url}>; rel=\"describedby\"; type=\"text/html\"").try_into()
        {
            headers.append(LINK, link);
        }
        response.extensions_mut().insert(rejection);
        response
    }

    /// Adds whether to try again, and the record's id, where the response lacks them.
    pub(crate) fn advise(&self, headers: &mut HeaderMap, rejection: &Rejection) {
        let should_retry =
            HeaderValue::from_static(if rejection.should_retry() { "true" } else { "false" });
        if self.dialect == Dialect::Stripe {
            headers.entry(STRIPE_SHOULD_RETRY).or_insert(should_retry.clone());
        }
        headers.entry(X_SHOULD_RETRY).or_insert(should_retry);
        if rejection.retry_after().is_some() || !rejection.should_retry() {
            grpc::push_back(headers, rejection.retry_after());
        }
        if let Some(wait) = rejection.retry_after() {
            headers.entry(RETRY_AFTER).or_insert(wait.as_secs().into());
        }
        if let Some(Ok(id)) = rejection.record_id().map(|id| id.to_string().try_into()) {
            headers.entry(IDEMPOTENCY_RECORD_ID).or_insert(id);
        }
    }

    pub(crate) fn mark_replay(&self, headers: &mut HeaderMap, is_failure: bool) {
        // A map that the handler filled to the brim is still replayed.
        if let Some(marker) = &self.replay_marker {
            let _ = headers.try_insert(marker, const { HeaderValue::from_static("true") });
        }
        if !is_failure {
            return;
        }
        // Every retry would get this answer, whatever the stored headers say.
        let _ = headers.try_insert(X_SHOULD_RETRY, HeaderValue::from_static("false"));
        grpc::push_back(headers, None);
        if self.dialect == Dialect::Stripe || headers.contains_key(STRIPE_SHOULD_RETRY) {
            let _ = headers.try_insert(STRIPE_SHOULD_RETRY, HeaderValue::from_static("false"));
        }
    }
}

/// RFC 9457. The title is the status's own phrase, as the type `about:blank` asks.
fn problem(rejection: &Rejection, documentation: Option<&str>) -> Response<Bytes> {
    let mut body = json!({
        "type": documentation.unwrap_or("about:blank"),
        "title": rejection.status().canonical_reason(),
        "status": rejection.status().as_u16(),
        "code": rejection.kind().code(),
        "detail": rejection.detail(),
    });
    if let Some(id) = rejection.record_id() {
        body["record_id"] = id.to_string().into();
    }
    if let Some(status) = rejection.original_status() {
        body["original_status"] = status.as_u16().into();
    }
    if let Some(location) = rejection.original_location() {
        body["location"] = String::from_utf8_lossy(location.as_bytes()).into();
    }
    json_response(rejection, "application/problem+json", &body)
}

fn stripe_error(rejection: &Rejection, documentation: Option<&str>) -> Response<Bytes> {
    let mut error = json!({ "type": "idempotency_error", "message": rejection.detail() });
    if rejection.kind() == RejectionKind::InFlight {
        error["code"] = "idempotency_key_in_use".into();
    }
    if rejection.kind() == RejectionKind::WorkspaceFull {
        error["code"] = "rate_limit".into();
    }
    if let Some(url) = documentation {
        error["doc_url"] = url.into();
    }
    json_response(rejection, "application/json", &json!({ "error": error }))
}

fn json_response(
    rejection: &Rejection,
    content_type: &'static str,
    body: &Value,
) -> Response<Bytes> {
    let mut response = Response::new(body.to_string().into());
    *response.status_mut() = rejection.status();
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
