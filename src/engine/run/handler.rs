//! Polls a handler: catches its panic, and lets the requests that it makes know where they are.

use std::{
    any::Any,
    cell::RefCell,
    mem,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    task::{Context, Poll},
};

use pin_project_lite::pin_project;

use crate::engine::host::Engine;

thread_local! {
    /// The addresses of the engines whose handlers are being polled, one inside the other.
    static HANDLERS: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

pub(crate) fn is_inside_handler(engine: &Engine) -> bool {
    HANDLERS.try_with(|engines| engines.borrow().contains(&engine.address())).unwrap_or(false)
}

pub(super) enum Failure<E> {
    Error(E),
    Panic(Box<dyn Any + Send>),
}

/// The run that a handler works under.
pub(super) trait Supervisor {
    fn before_poll(&self) -> &Engine;
    fn hand_over(&mut self) -> Self;
}

pin_project! {
    /// If the handler fails, this gives the run too, which must then be ended.
    #[project = Projected]
    pub(super) enum Handler<'a, F, R> {
        Started { #[pin] future: F, run: &'a mut R },
        // A service may panic before it has made its future.
        Panicked { panic: Box<dyn Any + Send>, run: &'a mut R },
    }
}

impl<'a, F, R> Handler<'a, F, R> {
    pub(super) fn start(run: &'a mut R, start: impl FnOnce() -> F) -> Self {
        match catch_unwind(AssertUnwindSafe(start)) {
            Ok(future) => Self::Started { future, run },
            Err(panic) => Self::Panicked { panic, run },
        }
    }
}

impl<T, E, F: Future<Output = Result<T, E>>, R: Supervisor> Future for Handler<'_, F, R> {
    type Output = Result<T, (Failure<E>, R)>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let (future, run) = match self.project() {
            Projected::Started { future, run } => (future, run),
            Projected::Panicked { panic, run } => {
                let panic = mem::replace(panic, Box::new(()));
                return Poll::Ready(Err((Failure::Panic(panic), run.hand_over())));
            }
        };
        let engine = run.before_poll().address();
        let _ = HANDLERS.try_with(|engines| engines.borrow_mut().push(engine));
        let poll = catch_unwind(AssertUnwindSafe(|| future.poll(cx)));
        let _ = HANDLERS.try_with(|engines| engines.borrow_mut().pop());
        let poll = match poll {
            Ok(poll) => poll.map_err(Failure::Error),
            Err(panic) => Poll::Ready(Err(Failure::Panic(panic))),
        };
        poll.map_err(|failure| (failure, run.hand_over()))
    }
}
