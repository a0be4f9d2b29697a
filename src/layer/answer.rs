//! Answers a request in its handler's place.

use futures_util::{
    FutureExt,
    future::{BoxFuture, ready},
};
use http::{
    HeaderValue, Response, Version,
    header::{CONNECTION, EXPECT},
    request::Parts,
};
use http_body::Body;

use super::{future::Served, rules::Rules};
use crate::{
    box_error::BoxError,
    profile::Rejection,
    request::{ContentType, discard},
    response::ResponseBody,
};

/// Where uploads stream, the answer is held back until the caller has sent its body. Many clients
/// read nothing before that, and would see only a closed connection.
pub(super) fn answer<ReqBody, ResBody, E>(
    rules: &Rules,
    head: &Parts,
    body: ReqBody,
    answer: Result<Response<ResponseBody<ResBody>>, Rejection>,
) -> BoxFuture<'static, Served<ResBody, E>>
where
    E: Send + 'static,
    ReqBody: Body<Error: Into<BoxError>> + Send + 'static,
    ResBody: Body<Error: Send> + Send + 'static,
{
    let mut answer =
        answer.unwrap_or_else(|why| rules.reject(why, ContentType::of(&head.headers).is_grpc()));
    if !rules.reader.payload.is_unread() {
        return ready(Ok(answer)).boxed();
    }
    let expect = head.headers.get(EXPECT).map(HeaderValue::as_bytes);
    let asks_first = expect.is_some_and(|value| value.eq_ignore_ascii_case(b"100-continue"));
    if asks_first && head.version == Version::HTTP_11 {
        // If the caller leaves the body out, its next request would be taken for it.
        let _ = answer.headers_mut().try_insert(CONNECTION, HeaderValue::from_static("close"));
    }
    let upload = discard(body, rules.engine.settings.detached_deadline);
    Box::pin(async move {
        // Reading before the answer would invite the body, but a client need not wait for that.
        if asks_first {
            drop(tokio::spawn(upload))
        } else {
            upload.await
        }
        Ok(answer)
    })
}
