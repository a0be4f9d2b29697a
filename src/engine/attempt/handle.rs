use std::{
    any::Any,
    borrow::Cow,
    fmt,
    sync::{Arc, LazyLock, Mutex, MutexGuard},
    time::Duration,
};

use futures_util::FutureExt;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::state::State;
use crate::{
    encryption::RecordCipher,
    engine::{
        host::{Engine, Host},
        shared::{Allowance, Calls, Leaseholder, RECORD_OVERHEAD, Renewal, Reservation},
        types::{Exit, Facts, OnFailure, Settings, Verdict, WorkspaceTag, decide, telemetry},
    },
    format::Progress,
    lock::lock,
    store::{Claim, Fingerprint, MemoryStore, Owner, RecordId},
};

/// A UUID needs no allocation.
pub(crate) type KeyBytes = SmallVec<[u8; 40]>;

/// The handler's view of its run. It is in the extensions of every keyed request that the layer
/// covers and, with the `axum` feature, an extractor. A [`Runner`](crate::Runner) passes it to its
/// closure.
///
/// ```
/// use tower_idempotency::Attempt;
///
/// # async fn find_charge(_: &str) -> Option<String> { None }
/// # async fn create_charge(_: &str) -> String { String::new() }
/// async fn pay(attempt: Attempt) -> String {
///     let provider_key = attempt.derive_key("charge");
///     if attempt.is_takeover() && let Some(charge) = find_charge(&provider_key).await {
///         return charge;
///     }
///     create_charge(&provider_key).await
/// }
/// ```
pub struct Attempt {
    inner: Arc<Inner>,
    provenance: Provenance,
}

/// How an [`Attempt`] value came to be in a request. Middleware moves a request's extensions, while a
/// sub-request gets a copy, and nothing else tells the two apart.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Provenance {
    /// A runner or a reconciler gave it to the application, which alone can put it in a request.
    Handed,
    /// A layer put this very value in the request.
    Original,
    Copy,
}

impl Clone for Attempt {
    fn clone(&self) -> Self {
        let is_handed = self.provenance == Provenance::Handed;
        let provenance = if is_handed { Provenance::Handed } else { Provenance::Copy };
        Self { inner: self.inner.clone(), provenance }
    }
}

struct Inner {
    host: Arc<dyn Host>,
    key: KeyBytes,
    workspace: WorkspaceTag,
    claim: Claim,
    /// 0 for a run without a claim.
    number: u32,
    /// A reconciler began it, and no caller.
    is_resumed: bool,
    state: Mutex<State>,
}

/// What the store has granted. The default is for a run without a claim.
#[derive(Default)]
pub(crate) struct Grant {
    pub(crate) number: u32,
    pub(crate) is_resumed: bool,
    pub(crate) progress: Progress,
    /// When the lease began, if there is one.
    pub(crate) sent_at: Option<Instant>,
}

/// The host of every keyless attempt. Nothing is ever sent to its store.
struct Keyless(Engine);

impl Host for Keyless {
    fn engine(&self) -> &Engine {
        &self.0
    }
}

impl Attempt {
    /// The key as the caller sent it, without Structured Field quotes.
    ///
    /// A [resumed](crate::Runner::resume) attempt has only its record's label to go by. Its key is cut at
    /// 255 characters, and is empty if it was not UTF-8 or the record has no label. Its
    /// [record's id](Self::record_id) and its provider keys are always the first attempt's.
    pub fn key(&self) -> &[u8] {
        &self.inner.key
    }

    /// The key, if it is UTF-8.
    pub fn key_str(&self) -> Option<&str> {
        str::from_utf8(self.key()).ok()
    }

    /// The record's id, which is safe to log.
    pub fn record_id(&self) -> &RecordId {
        self.claim().id()
    }

    /// 1, plus one for each takeover. A run after a failure that freed the key is attempt 1 again.
    pub fn number(&self) -> u32 {
        self.inner.number.max(1)
    }

    /// Whether an earlier attempt may have taken effect: it vanished, or it failed after
    /// [`mark_effect`](Self::mark_effect) or under [`OnFailure::Lapse`](crate::OnFailure::Lapse).
    /// A run that is not [protected](Self::is_protected) cannot know, and says `false`.
    pub fn is_takeover(&self) -> bool {
        self.inner.number > 1
    }

    /// Whether the run has a claim. Only under
    /// [`OnStoreError::RunUnprotected`](crate::OnStoreError::RunUnprotected), or if it is
    /// [keyless](Self::keyless), can it have none.
    pub fn is_protected(&self) -> bool {
        self.inner.number > 0
    }

    /// Whether another attempt may be running: there is no claim, it was freed, has lapsed or was
    /// taken over, or no renewal has reached the store for a whole lease. The last case heals if one
    /// does.
    ///
    /// Check it before an effect that cannot be undone. That narrows the window for a second run,
    /// but cannot close it.
    pub fn is_lease_lost(&self) -> bool {
        if self.is_protected() { self.state().is_lease_lost() } else { !self.is_keyless() }
    }

    /// Says that the handler is about to do something that must not be repeated unawares. Call it
    /// before the effect, and before spawning a task that has one: once the handler has returned, a
    /// mark comes too late.
    ///
    /// From then on, a failure that would have freed the key leaves it bound to this request. The
    /// retry is then a [takeover](Self::is_takeover), or is [refused](crate::OnLapse::Reject). A
    /// failure that the settings save is still saved, unless the request is
    /// [tracked](crate::IdempotencyLayerBuilder::track_unfinished).
    ///
    /// ```
    /// # use http::StatusCode;
    /// # async fn is_charged() -> bool { false }
    /// # async fn charge() -> Result<(), StatusCode> { Ok(()) }
    /// async fn pay(attempt: tower_idempotency::Attempt) -> Result<(), StatusCode> {
    ///     if !attempt.is_takeover() {
    ///         attempt.mark_effect();
    ///         charge().await?;
    ///     } else if !is_charged().await {
    ///         // The earlier attempt may only be paused, and yet charge.
    ///         return Err(StatusCode::PRECONDITION_FAILED);
    ///     }
    ///     Ok(())
    /// }
    /// ```
    pub fn mark_effect(&self) {
        self.state().mark_effect();
    }

    /// Takes back this attempt's [mark](Self::mark_effect), after an error which proves that nothing
    /// happened, such as a refused connection. A failure then frees the key again.
    ///
    /// There is one mark, however often it was made, so clear it only if none of the calls took effect.
    /// It does not take back a step, or what an earlier attempt did.
    ///
    /// ```
    /// # use std::io::{Error, ErrorKind};
    /// # async fn charge() -> Result<(), Error> { Ok(()) }
    /// async fn pay(attempt: tower_idempotency::Attempt) -> Result<(), Error> {
    ///     attempt.mark_effect();
    ///     charge().await.inspect_err(|error| {
    ///         if error.kind() == ErrorKind::ConnectionRefused {
    ///             attempt.clear_effect();
    ///         }
    ///     })
    /// }
    /// ```
    pub fn clear_effect(&self) {
        self.state().clear_effect();
    }

    /// Keeps this record for at least `duration`, where that is longer than the TTL. Use it where the key
    /// must last as long as the work that it stands for, such as a message that is scheduled for next week.
    ///
    /// It reaches the store with the attempt's next write: a step, its response or its failure. So call it
    /// early, and outside any step, since each attempt must. A failure that frees the key still does.
    /// An operator who finishes a tracked record that has no step must give this time again, with `--ttl`.
    pub fn keep_for(&self, duration: Duration) {
        self.state().keep_for(duration);
    }

    /// Resolves once the caller has hung up, before the response or in the middle of a stream. The handler goes
    /// on all the same, so this lets it cut short work that nobody is waiting for.
    ///
    /// What it then answers is saved for the retry, so end a stream in a way that says that it was cut short.
    /// `examples/recipes/streams.rs` shows how.
    ///
    /// For a job, the caller leaves when it drops the future. A reconciler's attempt has no caller, and a
    /// [keyless](Self::keyless) one's handler is simply dropped, so for those it never resolves. Nor does it once
    /// the handler has returned a body of known length, or one that is not being saved.
    pub fn caller_left(&self) -> impl Future<Output = ()> + Send + use<> {
        let leaving = self.state().until_caller_leaves();
        futures_util::future::OptionFuture::from(leaving).map(drop)
    }

    /// A key for a call to another API, in the form of a UUID.
    ///
    /// It depends only on the record's id and `name`, so it is the same on every attempt. It also repeats
    /// when the key is used again after it was freed, forgotten or has expired, even with another payload,
    /// and in another store. Give each call its own name.
    pub fn derive_key(&self, name: impl AsRef<[u8]>) -> String {
        self.record_id().derive_key(name.as_ref())
    }

    /// An attempt that runs its steps and saves nothing, so that one handler serves callers with a
    /// key and without.
    ///
    /// ```
    /// use axum::http::StatusCode;
    /// use tower_idempotency::{Attempt, StepError};
    ///
    /// # async fn charge(_key: String) -> Result<String, StatusCode> { Ok(String::new()) }
    /// async fn pay(attempt: Option<Attempt>) -> Result<String, StepError<StatusCode>> {
    ///     let attempt = attempt.unwrap_or_else(Attempt::keyless);
    ///     attempt.step("charge", charge).await
    /// }
    /// ```
    ///
    /// Its provider keys are fresh, and its [key](Self::key) is empty. It is not
    /// [protected](Self::is_protected), is never a takeover, and has no lease to lose. A SQL store's
    /// `step` and `commit` write only the handler's own rows.
    pub fn keyless() -> Self {
        static HOST: LazyLock<Arc<Keyless>> = LazyLock::new(|| {
            Arc::new(Keyless(Engine::new(Arc::new(MemoryStore::new()), Settings::default())))
        });
        // Two processes must not give a provider the same key, which a seeded generator could do.
        let mut id = fastrand::u128(..).to_ne_bytes();
        let _ = getrandom::fill(&mut id);
        let claim = Claim::new(
            RecordId::from_bytes(id),
            Fingerprint::from_bytes([0; 32]),
            Owner::from_bytes(id),
        );
        Self::new(HOST.clone(), KeyBytes::new(), WorkspaceTag::SINGLE, claim, Grant::default())
    }
}

impl Attempt {
    pub(crate) fn new(
        host: Arc<dyn Host>,
        key: KeyBytes,
        workspace: WorkspaceTag,
        claim: Claim,
        Grant { number, is_resumed, progress, sent_at }: Grant,
    ) -> Self {
        let state = State::new(sent_at.map(|at| at + claim.lease()), progress).into();
        let inner = Arc::new(Inner { host, key, workspace, claim, number, is_resumed, state });
        Self { inner, provenance: Provenance::Handed }
    }

    pub(crate) fn for_request(&self) -> Self {
        Self { inner: self.inner.clone(), provenance: Provenance::Original }
    }

    pub(crate) fn provenance(&self) -> Provenance {
        self.provenance
    }

    pub(crate) fn is_resumed(&self) -> bool {
        self.inner.is_resumed
    }

    pub(crate) fn is_keyless(&self) -> bool {
        !self.is_protected() && self.host::<Keyless>().is_some()
    }

    pub(crate) fn engine(&self) -> &Engine {
        self.inner.host.engine()
    }

    pub(crate) fn host<T: Host>(&self) -> Option<&T> {
        (&*self.inner.host as &dyn Any).downcast_ref()
    }

    pub(crate) fn claim(&self) -> &Claim {
        &self.inner.claim
    }

    /// The claim for a write of steps, or for one in the handler's own transaction.
    pub(crate) fn write_claim(&self) -> Cow<'_, Claim> {
        let kept_for = self.state().kept_for();
        kept_for.map_or(Cow::Borrowed(self.claim()), |it| Cow::Owned(self.claim().kept_for(it)))
    }

    /// The claim for the last write, if the handler has asked to keep its record. A store may work out the
    /// grace from the lease, which has no other use by now.
    pub(crate) fn keeping_claim(&self) -> Option<Box<Claim>> {
        let claim = self.claim().kept_for(self.state().kept_for()?);
        let grace = claim.grace();
        Some(Box::new(claim.with_lease(grace)))
    }

    /// Counts what this attempt leaves in the store, against its workspace's share.
    pub(crate) fn count_saved(&self, response_bytes: usize) {
        if let Some(shares) = &self.engine().shares {
            let (tenant, bytes) = self.state().saved();
            let overhead = if self.is_takeover() { 0 } else { RECORD_OVERHEAD };
            shares.add(tenant.unwrap_or(self.workspace()), overhead + response_bytes + bytes);
        }
    }

    pub(crate) fn workspace(&self) -> WorkspaceTag {
        self.inner.workspace
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.inner.state)
    }

    pub(crate) fn store(&self) -> Calls<'_> {
        self.engine().store.calls(self.workspace())
    }

    pub(crate) fn cipher(&self) -> RecordCipher<'_> {
        self.engine().settings.cipher.of(self.record_id(), self.claim().fingerprint())
    }

    pub(crate) fn memory(&self) -> Allowance<'_> {
        self.engine().memory.allowance(self.workspace())
    }

    /// Counts one piece of this attempt's work as having no caller.
    pub(crate) fn count_detached(&self) -> Reservation {
        self.engine().drain.count_detached(self.workspace())
    }

    pub(crate) fn start_renewal(&self, claimed_at: Instant) -> Option<Renewal> {
        self.engine().renewer.start(self.inner.clone(), claimed_at)
    }

    /// The store has said that the claim is no longer this attempt's.
    pub(crate) fn note_lost(&self) {
        self.inner.note_lost();
    }

    /// How the attempt would end if its work stopped so, in this state.
    pub(crate) fn verdict(&self, state: &State, exit: Exit) -> Verdict {
        let facts = Facts {
            is_takeover: self.is_takeover(),
            is_tracked: self.claim().is_tracked() || self.inner.is_resumed,
            ..state.facts()
        };
        // `on_failure` says what callers get. A reconciler's failure is there to be tried again.
        let on_failure = self.engine().settings.on_failure;
        decide(exit, if self.inner.is_resumed { OnFailure::Lapse } else { on_failure }, facts)
    }
}

impl Inner {
    fn note_lost(&self) {
        let is_news = lock(&self.state).lose();
        if is_news {
            telemetry::lease_lost(self.claim.id());
        }
    }
}

impl Leaseholder for Inner {
    fn claim(&self) -> &Claim {
        &self.claim
    }

    fn note_renewal(&self, sent_at: Instant, has_applied: bool) {
        if has_applied {
            return lock(&self.state).renew(sent_at + self.claim.lease());
        }
        // Once the attempt is closed, the renewal may only have come after our own last write.
        let is_open = lock(&self.state).is_open();
        if is_open {
            self.note_lost();
        }
    }
}

impl fmt::Debug for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attempt")
            .field("record_id", self.record_id())
            .field("number", &self.number())
            .finish_non_exhaustive()
    }
}
