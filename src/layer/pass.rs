//! A request that the layer makes no claim for.

use std::sync::Arc;

use http::Request;
use http_body::Body;
use tower_service::Service;

use super::{
    future::{ResponseFuture, Revision},
    rules::Rules,
};
use crate::{engine::Attempt, request::copy_of_head};

pub(super) fn pass<S, ReqBody, ResBody>(
    rules: &Arc<Rules>,
    inner: &mut S,
    mut request: Request<ReqBody>,
) -> ResponseFuture<S::Future, ResBody, S::Error>
where
    S: Service<Request<ReqBody>>,
    ResBody: Body,
{
    if request.extensions().get::<Attempt>().is_some() {
        drop_foreign_attempt(&mut request);
    }
    let revision = rules.has_own_form.then(|| Revision {
        rules: rules.clone(),
        has_key: rules.reader.keys.has_header(request.headers()),
    });
    ResponseFuture::passed(inner.call(request), revision)
}

/// A sub-request that copied its parent's extensions must not pass for the parent.
#[cold]
fn drop_foreign_attempt<B>(request: &mut Request<B>) {
    let head = copy_of_head(request);
    let is_own = request.extensions().get::<Attempt>().is_some_and(|attempt| {
        let rules = Rules::of(attempt).filter(|_| attempt.state().is_open());
        rules.is_some_and(|rules| rules.reader.is_request_of(attempt, &head))
    });
    if !is_own {
        request.extensions_mut().remove::<Attempt>();
    }
}
