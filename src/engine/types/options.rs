/// What a request gets when its key was used for another endpoint or payload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnMismatch {
    /// `key_reused`.
    #[default]
    Reject,
    /// The original response, whatever this request asks for, on any route under the layer.
    Replay,
    /// A run of its own, which is replayable in its turn. Switching to or from this makes every
    /// live key new.
    RunSeparately,
}

/// What a failed run does to its key. A run fails by a status that is not recorded, an error from
/// the service, or a panic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnFailure {
    /// The key is free again, for any payload, unless the handler has
    /// [marked an effect](crate::Attempt::mark_effect).
    Release,
    /// The failure is recorded and replayed, but 401, 429 and the redirects 307 and 308 still free
    /// the key, as does a failure that asks for a retry. After an error or a panic there is nothing to replay, so retries get
    /// `original_failed`.
    Replay,
    /// The key is used up, and retries get `original_failed`.
    Reject,
    /// A 5xx, an error or a panic counts as if the handler had called
    /// [`mark_effect`](crate::Attempt::mark_effect), so [`OnLapse`] decides what the retry gets.
    /// Even `record_if` does not save a failure after a step that failed. Otherwise it is as
    /// [`Release`](Self::Release).
    Lapse,
}

/// What a retry gets when the first run may have taken effect but left no record: it crashed, or
/// it failed after [`mark_effect`](crate::Attempt::mark_effect).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnLapse {
    /// The handler runs again, and [`Attempt::is_takeover`](crate::Attempt::is_takeover) tells it.
    #[default]
    TakeOver,
    /// `outcome_unknown`: the handler does not run again, though it may not have done its work.
    Reject,
}

/// What a request gets when the store fails before the handler has run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnStoreError {
    /// `store_unavailable`.
    #[default]
    Reject,
    /// The handler runs without a claim, so **a retry runs it again**. The response carries
    /// `Idempotency-Unprotected: true`.
    ///
    /// It applies only if the store has failed a call of this very request, so each request waits for
    /// a store that hangs. One that the layer holds back is still refused: in a drain, under overload,
    /// or when the store can be read but has left thousands of claims unanswered. So is one whose key is
    /// known to be in use: the record is unreadable, or the request was waiting for a duplicate.
    RunUnprotected,
}
