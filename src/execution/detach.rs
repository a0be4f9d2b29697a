use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use tokio::runtime::Handle;
use tracing::{Instrument, Span};

use super::Tracker;

/// Polls work inline, and moves it to a task if it is dropped unfinished.
///
/// hyper drops a service's future when the caller disconnects, and so does an outer timeout.
pub(super) struct DetachOnDrop<'a, F: Future + Send + 'static> {
    work: Option<Pin<Box<F>>>,
    tracker: &'a Arc<Tracker>,
    deadline: Duration,
    /// Taken while polled, since a drop may come from outside the span and the runtime.
    context: Option<(Handle, Span)>,
}

impl<'a, F: Future + Send + 'static> DetachOnDrop<'a, F> {
    pub(super) fn new(work: Pin<Box<F>>, tracker: &'a Arc<Tracker>, deadline: Duration) -> Self {
        Self { work: Some(work), tracker, deadline, context: None }
    }
}

impl<F: Future + Send + 'static> Future for DetachOnDrop<'_, F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        // Held outside `self` meanwhile, so that work that panics is not polled again.
        let mut work = self.work.take().expect("polled after completion");
        let poll = work.as_mut().poll(cx);
        if poll.is_pending() {
            self.work = Some(work);
            if self.context.is_none() {
                self.context = Handle::try_current().ok().map(|runtime| (runtime, Span::current()));
            }
        }
        poll
    }
}

impl<F: Future + Send + 'static> Drop for DetachOnDrop<'_, F> {
    fn drop(&mut self) {
        let (Some(work), Some((runtime, span))) = (self.work.take(), self.context.take()) else {
            return;
        };
        let (detached, deadline) = (self.tracker.detach(), self.deadline);
        let task = async move {
            let _detached = detached;
            tracing::debug!("the caller left; the work goes on");
            if tokio::time::timeout(deadline, work).await.is_err() {
                tracing::warn!(
                    ?deadline,
                    "dropped work that outlived its caller past the deadline"
                );
            }
        };
        runtime.spawn(task.instrument(span));
    }
}
