use std::{
    error::Error,
    fmt,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
};

use http::{HeaderMap, Method, Request, Response};
use http_body::Body;
use tokio::time::timeout_at;
use tower::retry::budget::TpsBudget;
use tower_layer::Layer;
use tower_service::Service;

use super::{
    CallError, CallErrorKind, CallFuture, CallInfo,
    attempts::Call,
    policy::{CallPolicy, Settings},
};
use crate::{
    BoxError, RequestBody,
    body::{Chunks, Stop, read_body},
};

/// Puts [one key](super::RetryLayerBuilder::keys) on a call, and sends it again while its outcome is
/// unknown. A call without a key is retried only if its method is idempotent.
///
/// When the attempts, the budget or the time run out, the last response or error is the result.
/// A body that cannot be sent twice is sent once: a stream of unknown length, or one over the
/// [limit](super::RetryLayerBuilder::max_request_bytes). Clones share their budget.
///
/// With the `reqwest-middleware` feature it is also a `Middleware`, whose errors are an
/// `Error::Middleware` around a [`CallError`].
///
/// # Bodies that are cut off
///
/// With reqwest, a 2xx whose length is known and at most 1 MiB is read before you get it. If it breaks, that
/// counts as a connection error. If no retry then succeeds, you get that 2xx, and reading its body fails. Any
/// other body streams, as does one that outlasts the attempt's timeout, or that reqwest decompresses.
/// After a [missed redirect](#redirects), this retry can run the handler again, as any other can.
///
/// An `http::Response` keeps the inner service's type of body, which cannot be read and put back. So read
/// it inside this layer, where a break is the inner service's error:
///
/// ```
/// use http::Response;
/// use http_body_util::{BodyExt, Full};
/// use hyper::body::Incoming;
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use tower::{BoxError, Layer, ServiceExt};
/// use tower_idempotency::{RequestBody, client::RetryLayer};
///
/// let hyper: Client<_, RequestBody<String>> = Client::builder(TokioExecutor::new()).build_http();
/// let whole = hyper.map_err(BoxError::from).and_then(async |response: Response<Incoming>| {
///     let (head, body) = response.into_parts();
///     Ok::<_, BoxError>(Response::from_parts(head, Full::new(body.collect().await?.to_bytes())))
/// });
/// let client = RetryLayer::new().layer(whole);
/// ```
///
/// # Redirects
///
/// Once a redirect has turned a request into a GET, its handler has run, so the call is not retried. reqwest
/// does not report the redirects that it follows, and the layer cannot always work them out:
///
/// | Request | Noticed | Missed, and so retried |
/// |---|---|---|
/// | has a body, and the layer wraps the `reqwest::Client` itself | any redirect to a GET, however the GET ends | |
/// | has a body, with other middleware in between | a response from another URL | a redirect to the same URL; a GET with no response |
/// | has an empty body | a response from another URL, even after a 307 or middleware that changes the URL | the same two |
///
/// With reqwest-middleware, what is added after this layer runs for each attempt. Add middleware before it if
/// that replaces or copies the request's body, or waits for something once it has the response.
///
/// hyper-util follows no redirects. If you add a layer that does, put it outside this one.
#[derive(Clone)]
pub struct RetryLayer {
    pub(super) settings: Arc<Settings>,
    pub(super) budget: Arc<TpsBudget>,
}

impl RetryLayer {
    pub(super) fn start(
        &self,
        method: &Method,
        headers: &mut HeaderMap,
    ) -> Result<Call, CallError> {
        Ok(Call {
            policy: CallPolicy::start(self.settings.clone(), self.budget.clone()),
            info: CallInfo::new(self.settings.keys.ensure_key(method, headers)?, 0),
        })
    }
}

impl fmt::Debug for RetryLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RetryLayer")
            .field("max_attempts", &self.settings.max_attempts)
            .field("backoff", &self.settings.backoff)
            .finish_non_exhaustive()
    }
}

impl<S> Layer<S> for RetryLayer {
    type Service = Retry<S>;

    fn layer(&self, inner: S) -> Retry<S> {
        Retry { inner, layer: self.clone() }
    }
}

/// The service that [`RetryLayer`] makes.
///
/// An `http::Request<B>` reaches the inner service as a `Request<RequestBody<B>>`, so hyper-util's
/// client is a `Client<_, RequestBody<B>>`.
///
/// It is always ready: each attempt waits for a clone of the inner service, within its timeout.
#[derive(Clone, Debug)]
pub struct Retry<S> {
    pub(super) inner: S,
    pub(super) layer: RetryLayer,
}

/// Reads a body of known size within the limit, so that it can be sent again.
async fn hold<B>(body: B, limit: usize) -> Result<RequestBody<B>, BoxError>
where
    B: Body<Error: Into<BoxError>>,
{
    let Some(len) = body.size_hint().exact().filter(|len| *len <= limit as u64) else {
        return Ok(RequestBody::new(body));
    };
    let mut chunks = Chunks::default();
    match read_body(pin!(body), Some(len), &mut chunks, &mut |_, read| read <= limit).await {
        Stop::End { trailers } if chunks.len() as u64 == len => {
            Ok(RequestBody::buffered(chunks, trailers, Default::default()))
        }
        Stop::End { .. } | Stop::CutShort | Stop::Refused => {
            Err("it does not have the length that it declared".into())
        }
        Stop::Broke(error) => Err(error.into()),
    }
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for Retry<S>
where
    S: Service<Request<RequestBody<ReqBody>>, Response = Response<ResBody>>
        + Clone
        + Send
        + 'static,
    S::Future: Send,
    S::Error: Into<Box<dyn Error + Send + Sync>>,
    ReqBody: Body + Send + 'static,
    ReqBody::Error: Into<Box<dyn Error + Send + Sync>>,
    ResBody: Send + 'static,
{
    type Response = S::Response;
    type Error = CallError;
    type Future = CallFuture<S::Response>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        let call = self.layer.start(&head.method, &mut head.headers);
        let inner = self.inner.clone();
        CallFuture::new(async move {
            let call = call?;
            let held = hold(body, call.policy.settings.max_request_bytes);
            let body = match timeout_at(call.policy.deadline, held).await {
                Ok(Ok(body)) => body,
                Ok(Err(error)) => {
                    return Err(CallError::new(CallErrorKind::Body, call.info, error));
                }
                Err(elapsed) => {
                    return Err(CallError::new(CallErrorKind::Body, call.info, elapsed));
                }
            };
            call.send(inner, Request::from_parts(head, body)).await
        })
    }
}
