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
    engine::{Admission, Attempt, Caller, Detachable, Identity, Provenance, Run, admit},
    profile::Rejection,
    request::{Key, RequestBody, Unidentified},
    response::{ResponseBody, replay},
};

/// What becomes of a request once it has been read, and the store has been asked.
enum Next<B: Body> {
    Execute {
        run: Run,
        is_ready: bool,
    },
    /// It has the claim of a clone of this layer further out.
    Share,
    /// Its body turned out to hold no key.
    Pass,
    Answer(Result<Response<ResponseBody<B>>, Rejection>),
}

/// `inner` has been polled ready.
///
/// Allocators are much slower past a kilobyte. So the work after [`decide`] is in a box of its own.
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
        let (mut identity, body) =
            rules.reader.read(&mut key, &mut head, body, &rules.engine.memory).await;
        let next = match identity {
            Ok(ref mut identity) => {
                decide(&rules, caller, &mut inner, &mut key, &mut head, identity).await
            }
            Err(why) => unidentified(why),
        };
        carry_out(&rules, next, inner, head, body).await
    })
}

async fn decide<B: Body>(
    rules: &Arc<Rules>,
    caller: Caller,
    inner: &mut impl Clone,
    key: &mut Key,
    head: &mut Parts,
    identity: &mut Identity,
) -> Next<B> {
    let outer =
        head.extensions.get::<Attempt>().filter(|it| it.state().is_open() && rules.made(it));
    identity.is_sub_request = outer.is_some();
    if outer.is_some_and(|outer| is_same_request(rules, outer, key, head, identity)) {
        return Next::Share;
    }

    // A ready service may hold a permit, which a waiting duplicate has no use for.
    let mut is_ready = true;
    let before_wait = || (*inner, is_ready) = (inner.clone(), false);
    let answer = match admit(rules, caller, identity, &mut key.bytes, before_wait).await {
        Admission::Run(run) => return Next::Execute { run, is_ready },
        Admission::Replay(record, memory) => {
            replay(&rules.engine, &rules.renderer, identity, head, record, memory)
        }
        Admission::Refused(refusal) => Err(Rejection::refused(refusal)),
    };
    Next::Answer(answer.map_err(|why| why.of_record(&identity.id)))
}

fn unidentified<B: Body>(why: Unidentified) -> Next<B> {
    match why {
        Unidentified::Keyless => Next::Pass,
        Unidentified::Refused(error) => Next::Answer(Err(Rejection::bad_request(error))),
        Unidentified::Answered(it) => {
            Next::Answer(Ok(it.map(|body| ResponseBody::whole(body, None))))
        }
    }
}

fn carry_out<S, ReqBody, ResBody>(
    rules: &Arc<Rules>,
    next: Next<ResBody>,
    mut inner: S,
    mut head: Parts,
    body: ReqBody,
) -> BoxFuture<'_, Served<ResBody, S::Error>>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>> + Send + 'static,
    S::Future: Send,
    S::Error: Send,
    ReqBody: Body<Error: Into<BoxError>> + Send + 'static,
    ResBody: Body<Error: Send> + Send + 'static,
{
    match next {
        Next::Execute { run, is_ready } => execute(rules, run, inner, is_ready, head, body),
        Next::Share => {
            ResponseFuture::passed(inner.call(Request::from_parts(head, body)), None).boxed()
        }
        Next::Pass => {
            // Whatever its head says, this is a sub-request of the one that had a key.
            let is_parents = |it: &Attempt| rules.made(it) && it.provenance() == Provenance::Copy;
            if head.extensions.get::<Attempt>().is_some_and(is_parents) {
                head.extensions.remove::<Attempt>();
            }
            pass(rules, &mut inner, Request::from_parts(head, body)).boxed()
        }
        Next::Answer(response) => answer(rules, &head, body, response),
    }
}

/// Whether a clone of this layer further out has claimed this very request. It may have been
/// rewritten since, and so have another id where the endpoint is part of that.
fn is_same_request(
    rules: &Rules,
    outer: &Attempt,
    key: &Key,
    head: &Parts,
    identity: &Identity,
) -> bool {
    let claim = outer.claim();
    let has_id = *claim.id() == identity.id || Some(claim.id()) == identity.former_id.as_deref();
    if outer.provenance() == Provenance::Copy {
        return has_id && claim.fingerprint().endpoint() == identity.fingerprint.endpoint();
    }
    let has_workspace =
        || outer.workspace() == identity.workspace && rules.reader.is_request_of(outer, head);
    has_id || (outer.key() == key.as_bytes() && (outer.is_resumed() || has_workspace()))
}
