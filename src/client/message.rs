//! What the layers need of a request and a response, whichever crate's they are.

use futures_util::TryFutureExt;
use http::{Extensions, HeaderMap, Method, Request, Response, StatusCode};
use tokio::time::Instant;
use tower::{Service, ServiceExt};

use crate::{BoxError, RequestBody};

/// Carries a call's attempts.
pub(super) trait Transport<R> {
    type Response: Incoming;
    /// What the request is taken to go to, when [redirects](Outgoing::watch_redirects) are watched.
    type Client: 'static;

    fn send(&mut self, request: R)
    -> impl Future<Output = Result<Self::Response, BoxError>> + Send;
}

impl<S, R: Send> Transport<R> for S
where
    S: Service<R, Response: Incoming, Error: Into<BoxError>, Future: Send> + Clone + Send + 'static,
{
    type Response = S::Response;
    type Client = S;

    fn send(&mut self, request: R) -> impl Future<Output = Result<S::Response, BoxError>> + Send {
        self.clone().oneshot(request).map_err(Into::into)
    }
}

pub(super) trait Outgoing: Sized + Send + 'static {
    type Watch: RedirectWatch;

    fn method(&self) -> &Method;
    /// `None` if the body can be sent only once.
    fn try_clone(&self) -> Option<Self>;
    /// Called just before the request goes to an `S`.
    fn watch_redirects<S: 'static>(&mut self) -> Self::Watch;
}

/// Follows one attempt through a transport that follows redirects on its own.
pub(super) trait RedirectWatch: Send {
    /// The transport was polled, and has no result yet.
    fn still_waiting(&mut self) {}

    /// Whether the server answered the request with a redirect, and the result is a GET's.
    fn became_get(&self, _last_url: Option<&str>) -> bool {
        false
    }
}

/// For a transport that follows none.
impl RedirectWatch for () {}

pub(super) trait Incoming: Sized + Send + 'static {
    fn status(&self) -> StatusCode;
    fn headers(&self) -> &HeaderMap;
    fn extensions_mut(&mut self) -> &mut Extensions;

    /// Where it came from, if the transport says.
    fn url(&self) -> Option<&str> {
        None
    }

    /// Reads a small body, if the response's type lets it be put back. `Err` if it was cut off.
    fn read_ahead(self, _deadline: Instant) -> impl Future<Output = Result<Self, Self>> + Send {
        std::future::ready(Ok(self))
    }
}

impl<B: Send + 'static> Outgoing for Request<RequestBody<B>> {
    type Watch = ();

    fn method(&self) -> &Method {
        self.method()
    }

    fn try_clone(&self) -> Option<Self> {
        let mut clone = Request::new(self.body().try_clone()?);
        clone.method_mut().clone_from(self.method());
        clone.uri_mut().clone_from(self.uri());
        *clone.version_mut() = self.version();
        clone.headers_mut().clone_from(self.headers());
        clone.extensions_mut().clone_from(self.extensions());
        Some(clone)
    }

    fn watch_redirects<S: 'static>(&mut self) {}
}

impl<B: Send + 'static> Incoming for Response<B> {
    fn status(&self) -> StatusCode {
        self.status()
    }

    fn headers(&self) -> &HeaderMap {
        self.headers()
    }

    fn extensions_mut(&mut self) -> &mut Extensions {
        self.extensions_mut()
    }
}
