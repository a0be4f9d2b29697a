//! What the layers need of a request and a response, whichever crate's they are.

use http::{Extensions, HeaderMap, Method, Request, Response, StatusCode};

use crate::RequestBody;

pub(super) trait Outgoing: Sized + Send + 'static {
    fn method(&self) -> &Method;
    /// `None` if the body can be sent only once.
    fn try_clone(&self) -> Option<Self>;
}

pub(super) trait Incoming: Send + 'static {
    fn status(&self) -> StatusCode;
    fn headers(&self) -> &HeaderMap;
    fn extensions_mut(&mut self) -> &mut Extensions;
}

impl<B: Send + 'static> Outgoing for Request<RequestBody<B>> {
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
