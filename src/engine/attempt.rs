use std::{
    any::Any,
    fmt,
    sync::{
        Arc, Mutex, MutexGuard, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use smallvec::SmallVec;

use super::{
    commit::Commit,
    lease::{Lease, Renewal},
    quota::{Allowance, Reservation, WorkspaceTag},
    shared::{Engine, Host},
    step_log::{StepLog, StepRefusal},
    verdict::{Exit, Facts, Verdict, decide},
};
use crate::{
    encryption::RecordCipher,
    format::Progress,
    lock::lock,
    store::{Claim, RecordId},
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
    /// Whether this very value was put in the request. Middleware moves a request's extensions, while
    /// a sub-request gets a copy, and nothing else tells the two apart.
    is_original: bool,
}

impl Clone for Attempt {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), is_original: false }
    }
}

struct Inner {
    host: Arc<dyn Host>,
    key: KeyBytes,
    workspace: WorkspaceTag,
    /// 0 for a run without a claim.
    number: u32,
    lease: Lease,
    steps: OnceLock<Box<Mutex<StepLog>>>,
    has_effect: AtomicBool,
    is_resumed: AtomicBool,
    commit: Commit,
}

impl AsRef<Lease> for Inner {
    fn as_ref(&self) -> &Lease {
        &self.lease
    }
}

impl Attempt {
    /// The key as the caller sent it, without Structured Field quotes.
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
        if self.is_protected() { self.inner.lease.is_lost() } else { !self.is_keyless() }
    }

    /// Says that the handler is about to do something that must not be repeated unawares. Call it
    /// before the effect, and before spawning a task that has one: once the handler has returned, a
    /// mark comes too late.
    ///
    /// From then on, a failure that would have freed the key leaves it bound to this request. The
    /// retry is then a [takeover](Self::is_takeover), or is [refused](crate::OnLapse::Reject). A
    /// failure that is recorded, or that uses up the key, stays so.
    ///
    /// ```
    /// # use http::StatusCode;
    /// # async fn is_charged() -> bool { false }
    /// # async fn charge() -> Result<(), StatusCode> { Ok(()) }
    /// # async fn send_receipt() -> Result<(), StatusCode> { Ok(()) }
    /// async fn pay(attempt: tower_idempotency::Attempt) -> Result<(), StatusCode> {
    ///     if !(attempt.is_takeover() && is_charged().await) {
    ///         attempt.mark_effect();
    ///         charge().await?;
    ///     }
    ///     send_receipt().await
    /// }
    /// ```
    pub fn mark_effect(&self) {
        self.inner.has_effect.store(true, SeqCst);
    }

    /// A key for a call to another API, in the form of a UUID.
    ///
    /// It depends only on the record's id and `name`, so it is the same on every attempt. It also repeats
    /// when the key is used again after it was freed, forgotten or has expired, even with another payload,
    /// and in another store. Give each call its own name.
    pub fn derive_key(&self, name: impl AsRef<[u8]>) -> String {
        self.record_id().derive_key(name.as_ref())
    }
}

impl Attempt {
    pub(super) fn new(
        host: Arc<dyn Host>,
        key: KeyBytes,
        workspace: WorkspaceTag,
        number: u32,
        lease: Lease,
    ) -> Self {
        let (steps, has_effect, is_resumed, commit) = Default::default();
        let inner = Arc::new(Inner {
            host,
            key,
            workspace,
            number,
            lease,
            steps,
            has_effect,
            is_resumed,
            commit,
        });
        Self { inner, is_original: false }
    }

    pub(crate) fn for_request(&self) -> Self {
        Self { inner: self.inner.clone(), is_original: true }
    }

    /// Whether it came with the request that it was made for, however that was rewritten.
    pub(crate) fn is_original(&self) -> bool {
        self.is_original
    }

    pub(crate) fn engine(&self) -> &Engine {
        self.inner.host.engine()
    }

    pub(crate) fn host<T: Host>(&self) -> Option<&T> {
        (&*self.inner.host as &dyn Any).downcast_ref()
    }

    pub(crate) fn claim(&self) -> &Claim {
        &self.inner.lease.claim
    }

    pub(crate) fn cipher(&self) -> RecordCipher<'_> {
        self.engine().settings.cipher.of(self.record_id(), self.claim().fingerprint())
    }

    pub(crate) fn memory(&self) -> Allowance<'_> {
        self.engine().memory.allowance(self.inner.workspace)
    }

    /// Counts one piece of this attempt's work as having no caller.
    pub(crate) fn count_detached(&self) -> Reservation {
        self.engine().tracker.count_detached(self.inner.workspace)
    }

    pub(super) fn start_renewal(&self) -> Option<Renewal> {
        let engine = self.engine();
        engine.store.has_leases().then(|| engine.renewer.start(self.inner.clone()))?
    }

    pub(crate) fn has_effect(&self) -> bool {
        self.inner.has_effect.load(SeqCst)
    }

    pub(super) fn steps(&self) -> MutexGuard<'_, StepLog> {
        lock(self.inner.steps.get_or_init(Box::default))
    }

    pub(super) fn resume(&self, progress: Progress) {
        *self.steps() = StepLog::resuming(progress);
    }

    pub(crate) fn note_refused_step(&self, name: &str, why: StepRefusal) {
        self.steps().note_refused(name, why);
    }

    /// The step that the handler was refused and has left so, and why.
    pub(crate) fn refused_step(&self) -> Option<(String, StepRefusal)> {
        lock(self.inner.steps.get()?).refused()
    }

    /// The step without a value that the handler has met and left so, and why it has none.
    pub(crate) fn stuck_step(&self) -> Option<(String, StepRefusal)> {
        lock(self.inner.steps.get()?).stuck_at()
    }

    pub(super) fn has_withdrawn_step(&self) -> bool {
        self.inner.steps.get().is_some_and(|steps| lock(steps).has_withdrawn())
    }

    /// For when the record will take no more of this attempt's steps.
    pub(super) fn settle_steps(&self) {
        self.inner.steps.get().inspect(|steps| lock(steps).settle());
    }

    /// Ends an attempt that has done nothing.
    pub(super) fn undo(&self) {
        self.note_ending();
        self.inner.lease.give_up();
        self.engine().undo(self.claim(), tokio::time::Instant::now(), self.inner.workspace);
    }

    pub(super) fn has_unsaved_steps(&self) -> bool {
        self.inner.steps.get().is_some_and(|steps| lock(steps).is_unsaved())
    }

    pub(super) fn note_resumed(&self) {
        self.inner.is_resumed.store(true, SeqCst);
    }

    /// How the attempt would end if its work stopped so now.
    pub(crate) fn verdict(&self, exit: Exit) -> Verdict {
        let steps = self.inner.steps.get().map(|steps| lock(steps));
        let facts = Facts {
            has_effect: self.has_effect(),
            is_takeover: self.is_takeover(),
            is_resumed: self.inner.is_resumed.load(SeqCst),
            is_tracked: self.claim().is_tracked(),
            has_steps: steps.as_ref().is_some_and(|steps| steps.has_any()),
            is_behind: steps.as_ref().is_some_and(|steps| steps.is_behind()),
            has_failed_step: steps.as_ref().is_some_and(|steps| steps.has_failed()),
            has_unresolved_step: steps.is_some_and(|steps| steps.is_unresolved()),
            is_unconfirmed: self.inner.commit.is_unconfirmed(),
        };
        decide(exit, self.engine().settings.on_failure, facts)
    }

    /// Ask after [`note_ending`](Self::note_ending). If another task marks an effect just then, either
    /// that is seen here, or the task sees that the claim is gone.
    pub(super) fn final_verdict(&self, exit: Exit) -> Verdict {
        match self.verdict(exit) {
            Verdict::Free | Verdict::Lapse(_) => {
                self.inner.lease.give_up();
                if let Some(steps) = self.inner.steps.get() {
                    lock(steps).withdraw_start();
                }
                std::sync::atomic::fence(SeqCst);
                self.verdict(exit)
            }
            verdict => verdict,
        }
    }

    /// Whether the run has not yet begun its last write.
    pub(crate) fn is_open(&self) -> bool {
        !self.inner.lease.is_ending()
    }

    pub(crate) fn note_ending(&self) {
        self.inner.lease.note_ending();
    }

    pub(crate) fn note_lost(&self) {
        self.inner.lease.note_lost();
    }

    pub(crate) fn commit(&self) -> &Commit {
        &self.inner.commit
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
