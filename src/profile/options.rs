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
    /// The key is free again, for any payload.
    Release,
    /// The failure is recorded and replayed, but 401 and 429 still free the key. After an error or
    /// a panic there is nothing to replay, so retries get `original_failed`.
    Replay,
    /// The key is used up, and retries get `original_failed`.
    Reject,
}

/// What a retry gets when the first run vanished without a record, as after a crash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnLapse {
    /// The handler runs again, and [`Attempt::is_takeover`](crate::Attempt::is_takeover) tells it.
    #[default]
    TakeOver,
    /// `outcome_unknown`: the handler never runs twice, but it may not have run at all.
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
    /// A request is still refused if its key is known to be in use: the record is unreadable, or
    /// the request was waiting for a duplicate.
    RunUnprotected,
}
