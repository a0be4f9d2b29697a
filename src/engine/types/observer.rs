//! Tells a crash test what a handler is doing, which no store call shows.

use std::cell::RefCell;

/// What the engine did on this thread.
pub(crate) enum Seen<'a> {
    StepEntered {
        name: &'a str,
        is_once: bool,
    },
    /// `outcome` is in the words of the metric.
    StepEnded {
        name: &'a str,
        outcome: &'static str,
    },
    Rejection(&'static str),
    /// A reconciler has found unfinished records, and all need a person.
    NothingToReconcile,
}

type Observer = Box<dyn Fn(Seen<'_>)>;

thread_local! {
    pub(crate) static OBSERVER: RefCell<Option<Observer>> = const { RefCell::new(None) };
}

pub(crate) fn is_watching() -> bool {
    OBSERVER.with_borrow(Option::is_some)
}

pub(crate) fn tell(seen: Seen<'_>) {
    // A runtime in another thread-local may end its handlers after this one is gone.
    let _ = OBSERVER.try_with(|observer| observer.borrow().as_ref().map(|observe| observe(seen)));
}
