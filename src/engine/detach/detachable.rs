//! Polls work inline, and moves it to a task if it is dropped after it has sent a claim.
//!
//! hyper drops a service's future when the caller disconnects, and so does an outer timeout.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::runtime::Handle;
use tracing::{Instrument, Span};

use super::caller::{Caller, Shielded};

pub(crate) struct Detachable<T> {
    work: Option<Work<T>>,
    /// Noted while polled, since a drop may come from outside the runtime and the span.
    place: Option<Box<Place>>,
    /// `Drop` cannot ask that `T` be `'static`, as a spawn does.
    detach: fn(Work<T>, Place),
}

struct Work<T> {
    future: BoxFuture<'static, T>,
    caller: Caller,
}

struct Place {
    runtime: Handle,
    span: Span,
}

impl<T: 'static> Detachable<T> {
    pub(crate) fn new<F>(shield: Option<Shielded>, work: impl FnOnce(Caller) -> F) -> Self
    where
        F: Future<Output = T> + Send + 'static,
    {
        let caller = Caller::new(shield);
        let future = Box::pin(work(caller.clone()));
        Self { work: Some(Work { future, caller }), place: None, detach }
    }
}

impl<T> Future for Detachable<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        // Held outside `self` meanwhile, so that work that panics is not polled again.
        let mut work = self.work.take().expect("polled after completion");
        let poll = work.future.as_mut().poll(cx);
        if poll.is_pending() {
            self.work = Some(work);
            if self.place.is_none()
                && let Ok(runtime) = Handle::try_current()
            {
                self.place = Some(Box::new(Place { runtime, span: Span::current() }));
            }
        }
        poll
    }
}

impl<T> Drop for Detachable<T> {
    fn drop(&mut self) {
        if let (Some(work), Some(place)) = (self.work.take(), self.place.take()) {
            (self.detach)(work, *place);
        }
    }
}

fn detach<T: 'static>(Work { future, caller }: Work<T>, place: Place) {
    let Some((counted, deadline)) = caller.leave().map(|work| work.detach()) else { return };
    let task = async move {
        let _counted = counted;
        tracing::debug!("the caller left; the work goes on");
        let mut future = future.map(drop);
        if tokio::time::timeout(deadline, &mut future).await.is_err() {
            tracing::warn!(?deadline, "dropped work that outlived its caller past the deadline");
            caller.run_out_of_time();
        }
    };
    place.runtime.spawn(task.instrument(place.span));
}
