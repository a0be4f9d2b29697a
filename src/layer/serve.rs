//! A keyed request from start to end: read it, claim its key, and run or answer it.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use http::{Request, Response, request::Parts};
use http_body::Body;
use tower_service::Service;

use super::{
    answer::answer,
    execute::execute,
    future::{ResponseFuture, Served},
    pass::pass,
    rules::Rules,
};
use crate::{
    box_error::BoxError,
    engine::{Admission, Attempt, Detachable, Identity, admit},
    profile::Rejection,
    request::{Key, RequestBody, Unidentified},
    response::{ResponseBody, replay},
};

/// `inner` has been polled ready.
///
/// This future and that of [`execute`] each stay under a kilobyte, past which allocators are much
/// slower. So neither is an `async fn`, which holds its arguments twice, and neither awaits inside a
/// `match`, which would keep room for the matched value throughout.
pub(super) fn serve<S, ReqBody, ResBody>(
    rules: Arc<Rules>,
    mut inner: S,
    mut key: Key,
    mut head: Parts,
    body: ReqBody,
) -> Detachable<Served<ResBody, S::Error>>
where
    S: Service<Request<RequestBody<ReqBody>>, Response = Response<ResBody>>
        + Clone
        + Send
        + 'static,
    S::Future: Send,
    S::Error: Send,
    ReqBody: Body<Error: Into<BoxError>> + Send + 'static,
    ResBody: Body<Error: Send> + Send + 'static,
{
    Detachable::new(head.extensions.remove(), |caller| async move {
        let rest = 'rest: {
            let memory = &rules.engine.memory;
            let (mut identity, body) =
                match rules.reader.read(&mut key, &mut head, body, memory).await {
                    (Ok(identity), body) => (identity, body),
                    (Err(why), body) => {
                        break 'rest unidentified(&rules, why, inner, head, body);
                    }
                };

            let outer = head
                .extensions
                .get::<Attempt>()
                .filter(|it| it.state().is_open() && rules.made(it));
            identity.is_sub_request = outer.is_some();
            if outer.is_some_and(|outer| is_same_record(outer, &identity)) {
                let future = inner.call(Request::from_parts(head, body));
                break 'rest ResponseFuture::passed(future, None).boxed();
            }

            // A ready service may hold a permit, which a waiting duplicate has no use for.
            let mut is_ready = true;
            let before_wait = || (inner, is_ready) = (inner.clone(), false);
            let response =
                match admit(&rules, caller, &mut identity, &mut key.bytes, before_wait).await {
                    Admission::Run(run) => {
                        break 'rest execute(&rules, run, inner, is_ready, head, body);
                    }
                    Admission::Replay(record, memory) => {
                        replay(&rules.engine, &rules.renderer, &identity, &head, record, memory)
                    }
                    Admission::Refused(refusal) => Err(Rejection::refused(refusal)),
                };
            drop(inner);
            match response {
                Ok(replay) if !rules.reader.payload.is_unread() => return Ok(replay),
                other => {
                    answer(&rules, &head, body, other.map_err(|why| why.of_record(&identity.id)))
                        .boxed()
                }
            }
        };
        rest.await
    })
}

fn unidentified<S, ReqBody, ResBody>(
    rules: &Arc<Rules>,
    why: Unidentified,
    mut inner: S,
    mut head: Parts,
    body: ReqBody,
) -> BoxFuture<'static, Served<ResBody, S::Error>>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>>,
    S::Future: Send + 'static,
    S::Error: Send + 'static,
    ReqBody: Body<Error: Into<BoxError>> + Send + 'static,
    ResBody: Body<Error: Send> + Send + 'static,
{
    let response = match why {
        Unidentified::Keyless => {
            // Whatever its head says, this is not the request that had a key.
            if head.extensions.get::<Attempt>().is_some_and(|outer| rules.made(outer)) {
                head.extensions.remove::<Attempt>();
            }
            return pass(rules, &mut inner, Request::from_parts(head, body)).boxed();
        }
        Unidentified::Refused(error) => Err(Rejection::bad_request(error)),
        Unidentified::Answered(it) => Ok(it.map(|body| ResponseBody::whole(body, None))),
    };
    answer(rules, &head, body, response).boxed()
}

/// Whether a clone of this layer further out has claimed this very request. It may have been
/// rewritten since.
fn is_same_record(outer: &Attempt, identity: &Identity) -> bool {
    let claim = outer.claim();
    (*claim.id() == identity.id || Some(claim.id()) == identity.former_id.as_deref())
        && (outer.is_original()
            || claim.fingerprint().endpoint() == identity.fingerprint.endpoint())
}
