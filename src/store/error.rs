use std::{error::Error, fmt};

use crate::BoxError;

/// A store could not be set up, or a call to it failed.
///
/// The message names the cause, and [`source`](Error::source) gives the driver's own error.
pub struct StoreError(Box<Inner>);

struct Inner {
    kind: StoreErrorKind,
    may_have_applied: bool,
    /// What was being done, ending in a colon and a space. Mostly empty.
    context: String,
    source: BoxError,
}

/// What a [`StoreError`] means for the request that met it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StoreErrorKind {
    /// The store is down or slow. The call [may have applied](StoreError::may_have_applied).
    Unavailable,
    /// The store has no room. The call did not apply.
    Full,
    /// A record is there but cannot be read. Its key is never treated as unused.
    Unreadable,
    /// A URL, name, password, permission or schema is wrong.
    Misconfigured,
}

impl StoreError {
    /// An error of the given kind. `source` may also be a message.
    pub fn new(kind: StoreErrorKind, source: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        let may_have_applied = kind == StoreErrorKind::Unavailable;
        Self(Box::new(Inner {
            kind,
            may_have_applied,
            context: String::new(),
            source: source.into(),
        }))
    }

    /// Sets [`may_have_applied`](Self::may_have_applied).
    #[must_use]
    pub fn with_may_have_applied(mut self, may_have_applied: bool) -> Self {
        self.0.may_have_applied = may_have_applied;
        self
    }

    /// Whether the call may have changed the store in spite of the error. The layer then undoes a
    /// claim, so that its key is not blocked.
    ///
    /// By default only [`Unavailable`](StoreErrorKind::Unavailable) says so. A store that knows
    /// better, as when it could not even connect, should say what it knows.
    pub fn may_have_applied(&self) -> bool {
        self.0.may_have_applied
    }

    /// What the error means for a request.
    pub fn kind(&self) -> StoreErrorKind {
        self.0.kind
    }

    pub(crate) fn misconfigured(problem: impl Into<BoxError>) -> Self {
        Self::new(StoreErrorKind::Misconfigured, problem)
    }

    pub(crate) fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.context = format!("{context}: {}", self.0.context);
        self
    }

    /// The message without its summary of the kind.
    #[cfg(feature = "postgres-core")]
    pub(crate) fn cause_text(&self) -> String {
        format!("{}{}", self.0.context, self.0.source)
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let summary = match self.0.kind {
            StoreErrorKind::Unavailable => "is unavailable",
            StoreErrorKind::Full => "is full",
            StoreErrorKind::Unreadable => "holds an unreadable record",
            StoreErrorKind::Misconfigured => "is misconfigured",
        };
        write!(f, "the idempotency store {summary}: {}{}", self.0.context, self.0.source)
    }
}

impl fmt::Debug for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreError")
            .field("kind", &self.0.kind)
            .field("may_have_applied", &self.0.may_have_applied)
            .field("context", &self.0.context)
            .field("source", &self.0.source)
            .finish()
    }
}

impl Error for StoreError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.0.source)
    }
}
