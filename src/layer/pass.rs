//! A request that the layer makes no claim for.

use std::sync::Arc;

use http::Request;
use http_body::Body;
use tower_service::Service;

use super::{
    future::{ResponseFuture, Revision},
    rules::Rules,
};
use crate::{
    engine::{Attempt, Provenance},
    request::copy_of_head,
};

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
        settle_attempt(&mut request);
    }
    let revision = rules.has_own_form.then(|| Revision {
        rules: rules.clone(),
        has_key: rules.reader.keys.has_header(request.headers()),
    });
    ResponseFuture::passed(inner.call(request), revision)
}

/// Decides whether a request that has an attempt already keeps it. Without it, a handler whose key
/// is optional would run its steps unsaved. But a sub-request that has only copied its parent's
/// extensions must not pass for the parent.
#[cold]
fn settle_attempt<B>(request: &mut Request<B>) {
    let Some(attempt) = request.extensions_mut().remove::<Attempt>() else { return };
    let is_own = attempt.provenance() != Provenance::Copy || {
        let rules = Rules::of(&attempt).filter(|_| attempt.state().is_open());
        rules.is_some_and(|rules| rules.reader.is_request_of(&attempt, &copy_of_head(request)))
    };
    if is_own {
        request.extensions_mut().insert(attempt.for_request());
    }
}
