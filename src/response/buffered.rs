use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame};

use crate::{
    body::{Chunks, MapFrame, PolledFrame, Stop},
    engine::Reservation,
};

/// What has been read of a body, and what comes after it.
pub(super) struct Buffered<B: Body> {
    pub(super) chunks: Chunks,
    pub(super) tail: Tail<B>,
    pub(super) reservation: Reservation,
}

pub(super) enum Tail<B: Body> {
    End,
    Trailers(Box<HeaderMap>),
    Error(B::Error),
    Unread(Pin<Box<B>>),
}

impl<B: Body> Tail<B> {
    /// What follows the point where reading stopped, unless that is the rest of the body.
    pub(super) fn at(stop: Stop<B::Error>) -> Option<Self> {
        match stop {
            Stop::End { trailers } => Some(trailers.map_or(Self::End, Self::Trailers)),
            Stop::Broke(error) => Some(Self::Error(error)),
            Stop::CutShort => Some(Self::End),
            Stop::Refused => None,
        }
    }

    pub(super) fn trailers_mut(&mut self) -> Option<&mut HeaderMap> {
        if let Self::Trailers(trailers) = self { Some(trailers) } else { None }
    }

    pub(super) fn trailers(&self) -> Option<&HeaderMap> {
        if let Self::Trailers(trailers) = self { Some(trailers) } else { None }
    }
}

impl<B: Body> Buffered<B> {
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> PolledFrame<Bytes, B::Error> {
        if let Some(chunk) = self.chunks.pop() {
            return Poll::Ready(Some(Ok(Frame::data(chunk))));
        }
        self.reservation.lower(0);
        if let Tail::Unread(body) = &mut self.tail {
            return body.as_mut().poll_frame(cx).map_frame();
        }
        Poll::Ready(match std::mem::replace(&mut self.tail, Tail::End) {
            Tail::Trailers(trailers) => Some(Ok(Frame::trailers(*trailers))),
            Tail::Error(error) => Some(Err(error)),
            Tail::End | Tail::Unread(_) => None,
        })
    }
}
