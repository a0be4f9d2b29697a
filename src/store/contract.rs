//! What every store does.

use super::{
    claim::{Claim, ClaimOutcome, Receipt},
    error::StoreError,
    health::{Health, TRIAL_BYTES, in_time, trial, trial_claim},
    listing::{Page, RecordInfo},
    record::{Record, StepWrite},
    resolution::Resolution,
};
use crate::format::{RecordId, StoredResponse};

/// Keeps records, and decides who may run.
///
/// Three rules hold for every method:
///
/// - It is **atomic**.
/// - It is **safe to send twice**, because a call whose reply was lost is sent again.
/// - Time is the **store's clock**, never the application's.
///
/// A write applies only if [`Claim::owner`] still owns the record. The lease plays no part in
/// that check, so a late write wins as long as nobody took over.
///
/// The `testing` feature has a suite that checks all of this for a store of your own, and
/// `examples/store.rs` is a short store that passes it.
///
/// **A store that wraps another must forward every method**, also those that have a default. Otherwise
/// it silently loses what they stand for: steps, listing, resuming, tracking or
/// [`has_leases`](Self::has_leases). Run the suite on the wrapper, with every group that the inner store
/// passes.
pub trait IdempotencyStore: Send + Sync + 'static {
    /// Grants the claim, or returns the record that stands in its way.
    ///
    /// | The record is | Result |
    /// |---|---|
    /// | absent, or expired and not running | granted as attempt 1, to expire after [`Claim::ttl`] |
    /// | unfinished, with this claim's owner | granted again, as the same attempt |
    /// | lapsed, with the same fingerprint, and [`Claim::allows_takeover`] | granted as the next attempt; the expiry stays |
    /// | anything else | returned unchanged |
    fn claim(&self, claim: &Claim)
    -> impl Future<Output = Result<ClaimOutcome, StoreError>> + Send;

    /// Starts the lease of an unfinished record afresh.
    fn renew(&self, claim: &Claim) -> impl Future<Output = Result<Receipt, StoreError>> + Send;

    /// Finishes the record. A finished record is never overwritten, but its owner is told again
    /// that the write applied.
    ///
    /// A run may end just before its record expires, or after. Callers who were told to wait must
    /// still get the response, so the record gets *grace*: from now it lasts at least
    /// [`Claim::grace`]. A later expiry stays, and a call that is sent again extends nothing.
    ///
    /// After [`Full`](super::StoreErrorKind::Full), the layer tries again with a marker of a few bytes.
    fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> impl Future<Output = Result<Receipt, StoreError>> + Send;

    /// Frees the key: removes an unfinished record in its first attempt.
    ///
    /// A later attempt is [abandoned](Self::abandon) instead, because what the first one did is
    /// still unknown. Its expiry stays: a release gives no grace.
    fn release(&self, claim: &Claim) -> impl Future<Output = Result<Receipt, StoreError>> + Send;

    /// Makes an unfinished record lapse now, and leaves it without an owner.
    ///
    /// The record gets the same grace as in [`complete`](Self::complete), so that a retry still
    /// learns of this attempt.
    fn abandon(&self, claim: &Claim) -> impl Future<Output = Result<Receipt, StoreError>> + Send;

    /// Reads a record, unless it is expired and not running.
    fn lookup(
        &self,
        id: &RecordId,
    ) -> impl Future<Output = Result<Option<Record>, StoreError>> + Send;

    /// Removes a record in any state, so that the key's next request runs. Returns whether
    /// [`lookup`](Self::lookup) would have found it.
    fn forget(&self, id: &RecordId) -> impl Future<Output = Result<bool, StoreError>> + Send;

    /// Whether claims lapse unless they are renewed. Only a store that dies together with the
    /// claims' owners may return `false`.
    fn has_leases(&self) -> bool {
        true
    }

    /// Resolves when the record may have stopped running, to wake a waiting duplicate early.
    ///
    /// The layer also polls, so the default never resolves.
    fn wait(&self, id: &RecordId) -> impl Future<Output = ()> + Send {
        let _ = id;
        std::future::pending()
    }

    /// Says, without a call to a server, why this store cannot keep steps. A step then fails before
    /// it runs. Implement it together with [`save_steps`](Self::save_steps).
    ///
    /// # Errors
    ///
    /// By default, always.
    fn check_steps(&self) -> Result<(), StoreError> {
        Err(no_steps())
    }

    /// Replaces the steps of an unfinished record, and keeps it for [`Claim::ttl`] from now at least.
    ///
    /// It applies only if the record has the claim's owner and is at [`StepWrite::attempt`]. If the
    /// stored steps have a higher [`StepWrite::sequence`], it says that it applied but changes nothing.
    /// It must be as durable as a claim.
    ///
    /// While the record is unfinished, its steps come back with [`lookup`](Self::lookup) and with each
    /// granted [`claim`](Self::claim), atomically. A new record under the same id has none.
    fn save_steps(
        &self,
        claim: &Claim,
        write: &StepWrite,
    ) -> impl Future<Output = Result<Receipt, StoreError>> + Send {
        let _ = (claim, write);
        std::future::ready(Err(no_steps()))
    }

    /// As [`lookup`](Self::lookup), with the record's times. By default it has none. An expiry that
    /// has not been moved must read the same each time.
    fn inspect(
        &self,
        id: &RecordId,
    ) -> impl Future<Output = Result<Option<RecordInfo>, StoreError>> + Send {
        async { Ok(self.lookup(id).await?.map(|record| RecordInfo::new(*id, record))) }
    }

    /// Finds running and lapsed records, as [`inspect`](Self::inspect) gives them. Start without a
    /// cursor, and go on with [`Page::next`] until there is none.
    ///
    /// One call does a bounded amount of work, and returns about `limit` records at most. A record
    /// that is unfinished throughout the scan is found at least once. The exception is a Redis Cluster
    /// that reshards meanwhile: the scan misses records that move to a node which it has passed.
    ///
    /// # Errors
    ///
    /// By default, always.
    fn unfinished(
        &self,
        cursor: Option<&str>,
        limit: usize,
    ) -> impl Future<Output = Result<Page, StoreError>> + Send {
        let _ = (cursor, limit);
        std::future::ready(Err(StoreError::misconfigured("it cannot list its records")))
    }

    /// Makes an operator's [`Change`](super::Change) to a record. Call it through
    /// [`Admin`](crate::admin::Admin).
    ///
    /// It applies only if the record is not running, and [`inspect`](Self::inspect) would give the
    /// fingerprint, attempt, state, steps and expiry that were [seen](Resolution::seen). The steps
    /// count because a paused owner may have written more. The expiry tells the record from a later
    /// one under the same id.
    ///
    /// Unless it is removed, the record is then left without an owner, and is kept for
    /// [`Resolution::ttl`] from now at least.
    ///
    /// # Errors
    ///
    /// By default, always.
    fn resolve(
        &self,
        resolution: &Resolution,
    ) -> impl Future<Output = Result<Receipt, StoreError>> + Send {
        let _ = resolution;
        std::future::ready(Err(StoreError::misconfigured("it cannot resolve a record")))
    }

    /// Takes over a lapsed record for a reconciler. It never makes a record.
    ///
    /// It applies if the record is lapsed and [is still](RecordInfo::is_still) as it was `seen`,
    /// whatever [`Claim::allows_takeover`] says. The record is then running under this claim as the next
    /// attempt, with its steps, and is kept for [`Claim::unfinished_ttl`] from now
    /// at least. If the unfinished record has this claim's owner already, it applies as a
    /// [renewal](Self::renew).
    ///
    /// # Errors
    ///
    /// By default, always.
    fn resume(
        &self,
        claim: &Claim,
        seen: &RecordInfo,
    ) -> impl Future<Output = Result<Receipt, StoreError>> + Send {
        let _ = (claim, seen);
        std::future::ready(Err(StoreError::misconfigured("it cannot resume a record")))
    }

    /// Says, without a call to a server, why this store cannot track unfinished records. A layer that
    /// asks for that then fails to build.
    ///
    /// A store that can keeps steps, and treats a claim that has [`Claim::tracked_for`] in this way:
    ///
    /// | Call | Does, in the same atomic write |
    /// |---|---|
    /// | [`claim`](Self::claim) of a new record | gives it [`Claim::label`] as its steps, below every [sequence](StepWrite::sequence), and has it expire after `tracked_for` |
    /// | a takeover, [`save_steps`](Self::save_steps) or [`abandon`](Self::abandon) | keeps it for `tracked_for` from now at least |
    /// | [`complete`](Self::complete) | removes its steps, and has it expire after [`Claim::ttl`] from now, even if that is sooner |
    ///
    /// It also heeds [`Resolution::is_ttl_exact`].
    ///
    /// # Errors
    ///
    /// By default, always.
    fn check_tracking(&self) -> Result<(), StoreError> {
        Err(StoreError::misconfigured("it does not track unfinished records"))
    }

    /// Makes a trial record and removes it, and reports the settings under which records can be
    /// lost. The default makes the trial only. It takes five seconds at most, and so serves a
    /// readiness probe:
    ///
    /// ```
    /// use axum::{extract::State, http::StatusCode};
    /// use tower_idempotency::{BoxStore, IdempotencyStore};
    ///
    /// async fn ready(State(store): State<BoxStore>) -> StatusCode {
    ///     store.check().await.map_or(StatusCode::SERVICE_UNAVAILABLE, |_| StatusCode::OK)
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// If the store is down, slow, read-only or full.
    fn check(&self) -> impl Future<Output = Result<Health, StoreError>> + Send {
        in_time(async { trial(self, trial_claim(), TRIAL_BYTES).await.map(|()| Health::default()) })
    }
}

fn no_steps() -> StoreError {
    StoreError::misconfigured("it does not keep steps")
}
