//! Sends a request, and reads the answer as this crate's client does.

use std::{future::poll_fn, sync::Mutex};

use bytes::Bytes;
use http::{HeaderName, Response, StatusCode, header::RETRY_AFTER};
use http_body::Body;
use http_body_util::BodyExt;
use tower_service::Service;

use crate::{
    header::{IDEMPOTENT_REPLAYED, STRIPE_SHOULD_RETRY, X_SHOULD_RETRY},
    lock::lock,
    profile::{Rejection, grpc},
};

pub(super) struct Answer {
    /// For gRPC, what `grpc-status` stands for.
    pub(super) status: StatusCode,
    pub(super) body: Bytes,
    pub(super) is_replay: bool,
    pub(super) rejection: Option<Rejection>,
    /// What its headers say about a retry.
    pub(super) advice: Option<bool>,
}

/// `None` if the service or the response's body fails.
pub(super) async fn send<S, R, B>(service: &Mutex<S>, request: R) -> Option<Answer>
where
    S: Service<R, Response = Response<B>>,
    B: Body,
{
    poll_fn(|cx| lock(service).poll_ready(cx)).await.ok()?;
    let response = lock(service).call(request);
    let (mut head, body) = response.await.ok()?.into_parts();
    let body = body.collect().await.ok()?;
    let flag = |name: &HeaderName| head.headers.get(name)?.to_str().ok()?.parse().ok();
    let status = body.trailers().into_iter().chain([&head.headers]).find_map(grpc::http_status);
    let status = status.unwrap_or(head.status);
    let is_wait = status == StatusCode::CONFLICT && head.headers.contains_key(RETRY_AFTER);
    Some(Answer {
        status,
        body: body.to_bytes(),
        is_replay: flag(&IDEMPOTENT_REPLAYED) == Some(true),
        advice: flag(&X_SHOULD_RETRY).or(flag(&STRIPE_SHOULD_RETRY)).or(is_wait.then_some(true)),
        rejection: head.extensions.remove(),
    })
}

impl Answer {
    pub(super) fn is_failure(&self) -> bool {
        self.status.as_u16() >= 400
    }

    pub(super) fn is_retryable(&self) -> bool {
        let by_status = match self.status.as_u16() {
            501 | 505 => false,
            408 | 429 | 500.. => true,
            _ => false,
        };
        let advice = self.rejection.as_ref().map(Rejection::should_retry).or(self.advice);
        self.is_failure() && !self.is_replay && advice.unwrap_or(by_status)
    }
}
