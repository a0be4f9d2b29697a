//! Carries a stream from the task that records it to the caller.
//!
//! The task never waits for the caller. The response limit and the memory budget bound the
//! backlog, and past them the caller gets the body itself.

use std::{
    any::Any,
    panic::{RefUnwindSafe, UnwindSafe},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use http_body::Body;

use super::buffered::{Buffered, Tail};
use crate::{
    body::Chunks,
    engine::{Attempt, Reservation},
    lock::lock,
};

type Panic = Box<dyn Any + Send>;

struct Pipe<B: Body> {
    backlog: Chunks,
    reservation: Reservation,
    end: Option<Result<Tail<B>, Panic>>,
    has_ended: bool,
    waker: Option<Waker>,
    /// Set when the caller has left.
    detached: Option<Reservation>,
}

/// Hands over `end` when it is dropped, so the caller gets the unread body even if the task is
/// cancelled, and never a false end.
pub(super) struct Sender<B: Body> {
    pipe: Arc<Mutex<Pipe<B>>>,
    pub(super) end: Result<Tail<B>, Panic>,
}

pub(super) struct Receiver<B: Body> {
    pipe: Arc<Mutex<Pipe<B>>>,
    attempt: Attempt,
}

// `ResponseBody` is as unwind safe as its inner body. The attempt is used only in the drop.
impl<B: Body> UnwindSafe for Receiver<B> {}
impl<B: Body> RefUnwindSafe for Receiver<B> {}

pub(super) fn pipe<B: Body>(body: B, attempt: Attempt) -> (Sender<B>, Receiver<B>) {
    let pipe = Arc::new(Mutex::new(Pipe {
        backlog: Chunks::default(),
        reservation: Reservation::default(),
        end: None,
        has_ended: false,
        waker: None,
        detached: None,
    }));
    (
        Sender { pipe: pipe.clone(), end: Ok(Tail::Unread(Box::pin(body))) },
        Receiver { pipe, attempt },
    )
}

impl<B: Body> Sender<B> {
    /// The body while it is still unread, and a way to pass its chunks on, which says whether
    /// there is room for more.
    pub(super) fn split(
        &mut self,
        attempt: &Attempt,
    ) -> Option<(Pin<&mut B>, impl FnMut(&Bytes) -> bool)> {
        let Ok(Tail::Unread(body)) = &mut self.end else { return None };
        let send = |chunk: &Bytes| {
            update(&self.pipe, |pipe| {
                if pipe.detached.is_none() {
                    pipe.backlog.push(chunk.clone());
                }
                attempt.memory().raise(&mut pipe.reservation, pipe.backlog.len())
            })
        };
        Some((body.as_mut(), send))
    }
}

fn update<B: Body, T>(pipe: &Mutex<Pipe<B>>, change: impl FnOnce(&mut Pipe<B>) -> T) -> T {
    let mut pipe = lock(pipe);
    let output = change(&mut pipe);
    let waker = pipe.waker.take();
    drop(pipe);
    if let Some(waker) = waker {
        waker.wake();
    }
    output
}

impl<B: Body> Drop for Sender<B> {
    fn drop(&mut self) {
        let end = std::mem::replace(&mut self.end, Ok(Tail::End));
        update(&self.pipe, |pipe| (pipe.end, pipe.has_ended) = (Some(end), true));
    }
}

impl<B: Body> Receiver<B> {
    /// The next chunk or, once the task is done, all that is left.
    pub(super) fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Result<Poll<Bytes>, Buffered<B>> {
        let mut pipe = lock(&self.pipe);
        if let Some(chunk) = pipe.backlog.pop() {
            let left = pipe.backlog.len();
            pipe.reservation.lower(left);
            return Ok(Poll::Ready(chunk));
        }
        let Some(end) = pipe.end.take() else {
            pipe.waker = Some(cx.waker().clone());
            return Ok(Poll::Pending);
        };
        drop(pipe);
        let tail = end.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        Err(Buffered { chunks: Chunks::default(), tail, reservation: Reservation::default() })
    }
}

impl<B: Body> Drop for Receiver<B> {
    fn drop(&mut self) {
        let mut pipe = lock(&self.pipe);
        if !pipe.has_ended {
            pipe.detached = Some(self.attempt.count_detached());
            pipe.reservation.lower(0);
            let backlog = std::mem::take(&mut pipe.backlog);
            drop((pipe, backlog));
            self.attempt.state().note_caller_left();
        }
    }
}
