use std::{
    error::Error,
    fmt,
    marker::PhantomData,
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response, request::Parts};
use http_body::Body;
use tower_service::Service;

use super::{
    answer::answer, future::ResponseFuture, pass::pass, routes::Routes, rules::Rules, serve::serve,
};
use crate::{
    engine::{Attempt, Detachable, Provenance},
    profile::Rejection,
    request::{Key, RequestBody},
    response::ResponseBody,
    store::IdempotencyStore,
};

/// The service that [`IdempotencyLayer`](crate::IdempotencyLayer) makes.
///
/// Rejections are responses, so its error type is the inner service's. The inner service gets a
/// [`RequestBody`], which an axum router and tonic's routes accept as they accept any body.
pub struct Idempotency<S, St> {
    inner: S,
    routes: Arc<Routes>,
    store: PhantomData<fn() -> St>,
}

impl<S, St> Idempotency<S, St> {
    pub(super) fn new(inner: S, routes: Arc<Routes>) -> Self {
        Self { inner, routes, store: PhantomData }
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
}

/// Whether a reconciler has sent this request with its attempt, in place of the caller's own. It has
/// the claim, and may lack the caller's key and credentials.
fn is_being_resumed(rules: &Rules, head: &Parts, key: Option<&Key>) -> bool {
    head.extensions.get::<Attempt>().is_some_and(|attempt| {
        // Any other key makes this a sub-request, which needs its own claim. So may one in the body.
        let is_its_key = |key: &Key| !key.as_bytes().is_empty() && key.as_bytes() == attempt.key();
        attempt.is_resumed()
            && attempt.provenance() != Provenance::Copy
            && attempt.state().is_open()
            && rules.made(attempt)
            && key.is_none_or(is_its_key)
    })
}

/// Whether another layer further out has claimed this request.
fn is_conflict(rules: &Rules, head: &Parts) -> bool {
    let outer = head
        .extensions
        .get::<Attempt>()
        .filter(|outer| outer.state().is_open() && !rules.made(outer));
    outer.is_some_and(|outer| {
        Rules::of(outer).is_some_and(|rules| rules.reader.has_key_of(outer, head))
    })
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
        let rules = self.routes.of(&request);
        let Some(key) = rules.reader.key(request.method(), request.headers()) else {
            return pass(rules, &mut self.inner, request.map(RequestBody::new));
        };
        let (head, body) = request.into_parts();
        if !rules.reader.covers(&head) || is_being_resumed(rules, &head, key.as_ref().ok()) {
            return pass(rules, &mut self.inner, Request::from_parts(head, RequestBody::new(body)));
        }
        // The instance that was polled ready goes with the request, and so does its permit.
        let clone = self.inner.clone();
        let ready = std::mem::replace(&mut self.inner, clone);
        let rejection = match key {
            Ok(_) if is_conflict(rules, &head) => {
                tracing::error!(
                    "two different idempotency layers cover a request; use one, with `route`"
                );
                Rejection::layer_conflict()
            }
            Ok(key) => {
                return ResponseFuture::covered(serve(rules.clone(), ready, key, head, body));
            }
            Err(error) => Rejection::bad_request(error),
        };
        ResponseFuture::covered(Detachable::new(None, |_| {
            answer(rules, &head, body, Err(rejection))
        }))
    }
}

impl<S: Clone, St> Clone for Idempotency<S, St> {
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), self.routes.clone())
    }
}

impl<S: fmt::Debug, St> fmt::Debug for Idempotency<S, St> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Idempotency").field("inner", &self.inner).finish_non_exhaustive()
    }
}
