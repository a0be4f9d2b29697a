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

pin_project! {
    #[project = Projected]
    pub(super) enum Handler<F> {
        Started { #[pin] future: F, engine: usize },
        // A service may panic before it has made its future.
        Panicked { panic: Box<dyn Any + Send> },
    }
}

impl<F> Handler<F> {
    pub(super) fn start(engine: &Engine, start: impl FnOnce() -> F) -> Self {
        let engine = engine.address();
        catch_unwind(AssertUnwindSafe(|| Self::Started { future: start(), engine }))
            .unwrap_or_else(|panic| Self::Panicked { panic })
    }
}

impl<T, E, F: Future<Output = Result<T, E>>> Future for Handler<F> {
    type Output = Result<T, Failure<E>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let (future, engine) = match self.project() {
            Projected::Started { future, engine } => (future, *engine),
            Projected::Panicked { panic } => {
                return Poll::Ready(Err(Failure::Panic(mem::replace(panic, Box::new(())))));
            }
        };
        let _ = HANDLERS.try_with(|engines| engines.borrow_mut().push(engine));
        let poll = catch_unwind(AssertUnwindSafe(|| future.poll(cx)));
        let _ = HANDLERS.try_with(|engines| engines.borrow_mut().pop());
        poll.map_err(Failure::Panic)?.map_err(Failure::Error)
    }
}
