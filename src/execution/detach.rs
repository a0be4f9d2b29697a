//! Polls a request's work inline, and moves it to a task if it is dropped while it holds a claim.
//!
//! hyper drops a service's future when the caller disconnects, and so does an outer timeout.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tracing::{Instrument, Span};

use super::Tracker;

thread_local! {
    /// Set by [`outliving_caller`] as it returns `Pending`, and taken by the [`Work`] around it in
    /// the same poll. A flag that the two shared would cost every request an allocation.
    static SUSPENDED_IN_CLAIM: Cell<Option<Arc<Tracker>>> = const { Cell::new(None) };
}

/// Marks a step that must go on if its [`Work`] is dropped. Only awaits may lie between the two.
pub(super) fn outliving_caller<F: Future>(
    tracker: &Arc<Tracker>,
    mut step: Pin<&mut F>,
) -> impl Future<Output = F::Output> {
    poll_fn(move |cx| {
        let poll = step.as_mut().poll(cx);
        if poll.is_pending() {
            let _ = SUSPENDED_IN_CLAIM.try_with(|slot| slot.set(Some(tracker.clone())));
        }
        poll
    })
}

pub(crate) struct Work<T> {
    future: Option<BoxFuture<'static, T>>,
    /// Taken while polled, since a drop may come from outside the span and the runtime.
    heir: Option<Box<Heir>>,
    /// `Drop` cannot ask that `T` be `'static`, as a spawn does.
    detach: fn(BoxFuture<'static, T>, Heir),
}

type Heir = (Arc<Tracker>, Handle, Span);

impl<T> Work<T> {
    pub(crate) fn new(future: impl Future<Output = T> + Send + 'static) -> Self
    where
        T: 'static,
    {
        Self { future: Some(Box::pin(future)), heir: None, detach }
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<T> {
        // Held outside `self` meanwhile, so that work that panics is not polled again.
        let mut future = self.future.take().expect("polled after completion");
        let poll = future.as_mut().poll(cx);
        if poll.is_pending() {
            self.future = Some(future);
            let tracker = SUSPENDED_IN_CLAIM.try_with(Cell::take).ok().flatten();
            self.heir = tracker.and_then(|tracker| {
                self.heir.take().or_else(|| {
                    Some(Box::new((tracker, Handle::try_current().ok()?, Span::current())))
                })
            });
        }
        poll
    }
}

impl<T> Drop for Work<T> {
    fn drop(&mut self) {
        if let (Some(future), Some(heir)) = (self.future.take(), self.heir.take()) {
            (self.detach)(future, *heir);
        }
    }
}

fn detach<T: 'static>(mut future: BoxFuture<'static, T>, (tracker, runtime, span): Heir) {
    let (detached, deadline) = (tracker.detach(), tracker.deadline);
    let rest_of_claim = poll_fn(move |cx| match future.as_mut().poll(cx) {
        Poll::Pending if SUSPENDED_IN_CLAIM.take().is_some() => Poll::Pending,
        // It has ended, or would now wait for a duplicate on nobody's behalf.
        _ => Poll::Ready(()),
    });
    let task = async move {
        let _detached = detached;
        tracing::debug!("the caller left; the work goes on");
        if tokio::time::timeout(deadline, rest_of_claim).await.is_err() {
            tracing::warn!(?deadline, "dropped work that outlived its caller past the deadline");
        }
    };
    runtime.spawn(task.instrument(span));
}
