use std::{
    error::Error,
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response, request::Parts};
use http_body::Body;
use tower_service::Service;

use crate::{
    Attempt, IdempotencyStore, Rejection, RequestBody, ResponseBody, ResponseFuture,
    execution::{Engine, Work, serve},
    profile::grpc,
    request::{ContentType, Key, RequestError},
};

/// The service that [`IdempotencyLayer`](crate::IdempotencyLayer) makes.
///
/// Rejections are responses, so its error type is the inner service's. The inner service gets a
/// [`RequestBody`], which an axum router and tonic's routes accept as they accept any body.
pub struct Idempotency<S, St> {
    inner: S,
    engine: Arc<Engine<St>>,
}

impl<S, St> Idempotency<S, St> {
    pub(crate) fn new(inner: S, engine: Arc<Engine<St>>) -> Self {
        Self { inner, engine }
    }

    /// The inner service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// The inner service, mutably.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// Unwraps the inner service.
    pub fn into_inner(self) -> S {
        self.inner
    }

    /// The key to claim, or `None` if the request passes through after all.
    fn key_to_claim(
        &self,
        head: &Parts,
        key: Result<Key, RequestError>,
    ) -> Result<Option<Key>, Rejection> {
        if !self.engine.reader.covers(head) {
            return Ok(None);
        }
        let key = key.map_err(Rejection::bad_request)?;
        match head.extensions.get::<Attempt>() {
            Some(outer) if outer.layer() != self.engine.id => {
                tracing::error!(
                    "two different idempotency layers cover a request; use clones of one"
                );
                Err(Rejection::layer_conflict())
            }
            Some(outer) if outer.key() == key.as_bytes() => Ok(None),
            // A handler's own sub-request with another key gets a claim of its own.
            _ => Ok(Some(key)),
        }
    }
}

impl<S, St, ReqBody, ResBody> Service<Request<ReqBody>> for Idempotency<S, St>
where
    St: IdempotencyStore,
    S: Service<Request<RequestBody<ReqBody>>, Response = Response<ResBody>>
        + Clone
        + Send
        + 'static,
    S::Future: Send + 'static,
    S::Error: Send + 'static,
    ReqBody: Body + Send + 'static,
    ReqBody::Error: Into<Box<dyn Error + Send + Sync>>,
    ResBody: Body + Send + 'static,
    ResBody::Error: Send,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future, ResBody, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let key = self.engine.reader.key(request.method(), request.headers());
        let Some(key) = key.transpose() else {
            return ResponseFuture::passed(self.inner.call(request.map(RequestBody::new)));
        };
        let (head, body) = request.into_parts();
        match self.key_to_claim(&head, key) {
            Ok(None) => {
                let request = Request::from_parts(head, RequestBody::new(body));
                ResponseFuture::passed(self.inner.call(request))
            }
            Ok(Some(key)) => {
                // The instance that was polled ready goes with the request.
                let clone = self.inner.clone();
                let ready = std::mem::replace(&mut self.inner, clone);
                ResponseFuture::covered(serve(self.engine.clone(), ready, key, head, body))
            }
            Err(rejection) => {
                let is_grpc = grpc::is_grpc(ContentType::of(&head.headers));
                let response = self.engine.reject(None, rejection, is_grpc);
                ResponseFuture::covered(Work::new(std::future::ready(Ok(response))))
            }
        }
    }
}

impl<S: Clone, St> Clone for Idempotency<S, St> {
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), self.engine.clone())
    }
}

impl<S: fmt::Debug, St> fmt::Debug for Idempotency<S, St> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Idempotency").field("inner", &self.inner).finish_non_exhaustive()
    }
}
