//! Reads a reqwest response's small body before the caller gets it, to learn whether it is cut off.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use reqwest::{Response, ResponseBuilderExt};
use tokio::time::{Instant, timeout_at};

use crate::{
    BoxError,
    body::{Chunks, PolledFrame, Stop, read_body},
};

const MAX_BYTES: u64 = 1 << 20;

/// Either way, the caller reads what it would have read from `response`. `Err` has a body that breaks.
pub(super) async fn read(response: Response, deadline: Instant) -> Result<Response, Response> {
    let Some(len) = response.content_length().filter(|len| (1..=MAX_BYTES).contains(len)) else {
        return Ok(response);
    };
    // reqwest keeps the URL beside the head, and takes it back only through a private extension.
    let url = http::Response::builder().url(response.url().clone()).body(()).unwrap_or_default();
    let (mut head, mut body) = http::Response::from(response).into_parts();
    head.extensions.extend(url.into_parts().0.extensions);

    let (mut chunks, mut accept) = (Chunks::default(), |_: &Bytes, read| read as u64 <= len);
    let reading = read_body(Pin::new(&mut body), Some(len), &mut chunks, &mut accept);
    let (last, rest) = match timeout_at(deadline, reading).await {
        Ok(Stop::End { trailers }) => (trailers.map(|it| Ok(Frame::trailers(*it))), None),
        Ok(Stop::Broke(error)) => (Some(Err(error.into())), None),
        Ok(Stop::CutShort) => (Some(Err("the body ended before its length".into())), None),
        Ok(Stop::Refused) | Err(_) => (None, Some(body)),
    };
    let is_cut = matches!(last, Some(Err(_)));
    let body = reqwest::Body::wrap(ReadAhead { left: len, chunks, last, rest });
    let response = http::Response::from_parts(head, body).into();
    if is_cut { Err(response) } else { Ok(response) }
}

struct ReadAhead {
    /// Of the declared length.
    left: u64,
    chunks: Chunks,
    /// The trailers or the error that came after them.
    last: Option<Result<Frame<Bytes>, BoxError>>,
    /// What there was no time to read.
    rest: Option<reqwest::Body>,
}

impl Body for ReadAhead {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> PolledFrame<Bytes, BoxError> {
        let held = self.chunks.pop().map(|chunk| Ok(Frame::data(chunk)));
        let frame = match (held.or_else(|| self.last.take()), &mut self.rest) {
            (None, Some(rest)) => Pin::new(rest).poll_frame(cx).map_err(Into::into),
            (held, _) => Poll::Ready(held),
        };
        frame.map_ok(|frame| {
            self.left = self.left.saturating_sub(frame.data_ref().map_or(0, Bytes::len) as u64);
            frame
        })
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left)
    }
}
