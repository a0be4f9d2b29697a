//! What a caller learns of its call.

use std::{
    error::Error,
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::{BoxError, header::IDEMPOTENT_REPLAYED};

pub(super) const REPLAY_MARKERS: [HeaderName; 2] =
    [IDEMPOTENT_REPLAYED, HeaderName::from_static("x-idempotency-replayed")];

/// A logical call so far. It is in the response's extensions, and in a [`CallError`].
#[derive(Clone, Debug)]
pub struct CallInfo {
    pub(super) key: Option<HeaderValue>,
    pub(super) attempts: u32,
    pub(super) is_replay: bool,
}

impl CallInfo {
    /// The key that every attempt carried.
    pub fn key(&self) -> Option<&HeaderValue> {
        self.key.as_ref()
    }

    /// How many attempts were started.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// Whether the server marked its answer as a replay.
    pub fn is_replay(&self) -> bool {
        self.is_replay
    }

    pub(super) fn new(key: Option<HeaderValue>, attempts: u32) -> Self {
        Self { key, attempts, is_replay: false }
    }

    pub(super) fn answered(self, headers: &HeaderMap, markers: &[HeaderName]) -> Self {
        Self { is_replay: flag(headers, markers) == Some(true), ..self }
    }
}

/// The first of these headers that says `true` or `false`.
pub(super) fn flag(headers: &HeaderMap, names: &[HeaderName]) -> Option<bool> {
    names.iter().find_map(|name| headers.get(name)?.to_str().ok()?.parse().ok())
}

/// A call ended without a response.
///
/// If an [attempt](CallInfo::attempts) was made, the server may have acted on it. Send the request
/// again with the same [key](CallInfo::key) to find out.
#[derive(Debug)]
pub struct CallError {
    kind: CallErrorKind,
    call: CallInfo,
    source: BoxError,
}

/// The kinds of [`CallError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CallErrorKind {
    /// The key's generator failed, and nothing was sent.
    Key,
    /// The request's body could not be read, and nothing was sent.
    Body,
    /// The last attempt, or the whole call, ran out of time.
    TimedOut,
    /// The inner service failed. Its error is the [source](Error::source).
    Transport,
}

impl CallError {
    /// What went wrong.
    pub fn kind(&self) -> CallErrorKind {
        self.kind
    }

    /// The call's key and attempts.
    pub fn call(&self) -> &CallInfo {
        &self.call
    }

    pub(super) fn new(kind: CallErrorKind, call: CallInfo, source: impl Into<BoxError>) -> Self {
        Self { kind, call, source: source.into() }
    }

    /// An inner layer of ours knows more of the call, so its error is kept as it is.
    pub(super) fn transport(call: CallInfo, source: impl Into<BoxError>) -> Self {
        match source.into().downcast() {
            Ok(own) => *own,
            Err(source) => Self::new(CallErrorKind::Transport, call, source),
        }
    }
}

impl fmt::Display for CallError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, call: CallInfo { attempts, .. }, source } = self;
        match kind {
            CallErrorKind::Key => write!(f, "cannot make an idempotency key: {source}"),
            CallErrorKind::Body => write!(f, "cannot read the request body: {source}"),
            CallErrorKind::TimedOut | CallErrorKind::Transport => {
                write!(f, "no response to attempt {attempts}: {source}")
            }
        }
    }
}

impl Error for CallError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.source)
    }
}

/// The response future of [`Keyed`](super::Keyed) and [`Retry`](super::Retry).
pub struct CallFuture<R>(BoxFuture<'static, Result<R, CallError>>);

impl<R> CallFuture<R> {
    pub(super) fn new(call: impl Future<Output = Result<R, CallError>> + Send + 'static) -> Self {
        Self(Box::pin(call))
    }
}

impl<R> Future for CallFuture<R> {
    type Output = Result<R, CallError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(cx)
    }
}

impl<R> fmt::Debug for CallFuture<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallFuture").finish_non_exhaustive()
    }
}
