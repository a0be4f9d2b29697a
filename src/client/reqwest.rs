//! The layers as services of reqwest 0.13's own request and response.

use std::task::{Context, Poll};

use http::{Extensions, HeaderMap, Method, StatusCode};
use reqwest::{Request, Response};
use tokio::time::Instant;
use tower_service::Service;

use super::{
    CallError, CallFuture, Keyed, Retry,
    message::{Incoming, Outgoing},
    read_ahead,
    redirect::ReqwestWatch,
};

impl<S> Service<Request> for Keyed<S>
where
    S: Service<Request, Response = Response>,
    S::Future: Send + 'static,
    S::Error: Into<Box<dyn std::error::Error + Send + Sync>>,
{
    type Response = Response;
    type Error = CallError;
    type Future = CallFuture<Response>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        self.poll_inner(cx)
    }

    fn call(&mut self, mut request: Request) -> Self::Future {
        let key = self.layer.ensure_key(&request.method().clone(), request.headers_mut());
        self.send(request, key)
    }
}

impl<S> Service<Request> for Retry<S>
where
    S: Service<Request, Response = Response> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<Box<dyn std::error::Error + Send + Sync>>,
{
    type Response = Response;
    type Error = CallError;
    type Future = CallFuture<Response>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request) -> Self::Future {
        let call = self.layer.start(&request.method().clone(), request.headers_mut());
        let inner = self.inner.clone();
        CallFuture::new(async { call?.send(inner, request).await })
    }
}

impl Outgoing for Request {
    type Watch = ReqwestWatch;

    fn method(&self) -> &Method {
        self.method()
    }

    fn try_clone(&self) -> Option<Self> {
        self.try_clone()
    }

    fn watch_redirects<S: 'static>(&mut self) -> ReqwestWatch {
        ReqwestWatch::new::<S>(self)
    }
}

impl Incoming for Response {
    fn status(&self) -> StatusCode {
        self.status()
    }

    fn headers(&self) -> &HeaderMap {
        self.headers()
    }

    fn extensions_mut(&mut self) -> &mut Extensions {
        self.extensions_mut()
    }

    fn url(&self) -> Option<&str> {
        Some(self.url().as_str())
    }

    async fn read_ahead(self, deadline: Instant) -> Result<Self, Self> {
        read_ahead::read(self, deadline).await
    }
}
