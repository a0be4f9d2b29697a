use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use tokio::time::Instant;

use super::{RecordPolicy, telemetry};
use crate::{
    request::Key,
    store::{Claim, RecordId},
};

/// The handler's view of its run. It is in the extensions of every keyed request that the layer
/// covers and, with the `axum` feature, an extractor.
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
#[derive(Clone)]
pub struct Attempt(Arc<Inner>);

struct Inner {
    layer: u64,
    key: Key,
    claim: Claim,
    /// 0 for a run without a claim.
    number: u32,
    lease: Option<Box<Lease>>,
    is_lost: AtomicBool,
    is_ending: AtomicBool,
    is_committed: AtomicBool,
}

/// What only a claim in a shared store needs.
struct Lease {
    claimed_at: Instant,
    /// When the last renewal that applied was sent, in milliseconds after `claimed_at`.
    renewed_after: AtomicU64,
    has_failed_renewal: AtomicBool,
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    policy: Arc<RecordPolicy>,
}

impl Attempt {
    /// The key as the caller sent it, without Structured Field quotes.
    pub fn key(&self) -> &[u8] {
        self.0.key.as_bytes()
    }

    /// The key, if it is UTF-8.
    pub fn key_str(&self) -> Option<&str> {
        str::from_utf8(self.key()).ok()
    }

    /// The record's id, which is safe to log.
    pub fn record_id(&self) -> &RecordId {
        self.0.claim.id()
    }

    /// 1, plus one for each takeover. A run after a failure that freed the key is attempt 1 again.
    pub fn number(&self) -> u32 {
        self.0.number.max(1)
    }

    /// Whether an earlier attempt vanished, and so may have taken effect. A run that is not
    /// [protected](Self::is_protected) cannot know, and says `false`.
    pub fn is_takeover(&self) -> bool {
        self.0.number > 1
    }

    /// Whether the run has a claim. Only under
    /// [`OnStoreError::RunUnprotected`](crate::OnStoreError::RunUnprotected) can it have none.
    pub fn is_protected(&self) -> bool {
        self.0.number > 0
    }

    /// Whether another attempt may be running: there is no claim, it was taken over or abandoned,
    /// or no renewal has reached the store for a whole lease. The last case heals if one does.
    ///
    /// Check it before a step that cannot be undone. That narrows the window for a second run,
    /// but cannot close it.
    pub fn is_lease_lost(&self) -> bool {
        !self.is_protected()
            || self.0.is_lost.load(SeqCst)
            || self.0.lease.as_ref().is_some_and(|lease| {
                let renewed_after = u128::from(lease.renewed_after.load(SeqCst));
                lease.claimed_at.elapsed().as_millis()
                    >= renewed_after + self.0.claim.lease().as_millis()
            })
    }

    /// A key for a call to another API, in the form of a UUID.
    ///
    /// It depends only on the record's id and `label`, so it is the same on every attempt, and also
    /// when a freed key is used again with another payload. Give each call its own label.
    pub fn derive_key(&self, label: impl AsRef<[u8]>) -> String {
        self.record_id().derive_key(label.as_ref())
    }

    /// `leased` is when the claim was sent to a shared store.
    pub(super) fn new(
        layer: u64,
        key: Key,
        claim: Claim,
        number: u32,
        leased: Option<(Instant, &Arc<RecordPolicy>)>,
    ) -> Self {
        let lease = leased.map(|(claimed_at, policy)| {
            Box::new(Lease {
                claimed_at,
                renewed_after: AtomicU64::new(0),
                has_failed_renewal: AtomicBool::new(false),
                policy: policy.clone(),
            })
        });
        Self(Arc::new(Inner {
            layer,
            key,
            claim,
            number,
            lease,
            is_lost: AtomicBool::new(false),
            is_ending: AtomicBool::new(false),
            is_committed: AtomicBool::new(false),
        }))
    }

    pub(super) fn unprotected(layer: u64, key: Key, claim: Claim) -> Self {
        Self::new(layer, key, claim, 0, None)
    }

    pub(crate) fn layer(&self) -> u64 {
        self.0.layer
    }

    pub(super) fn claim(&self) -> &Claim {
        &self.0.claim
    }

    pub(super) fn note_renewed(&self, sent_at: Instant) {
        if let Some(lease) = &self.0.lease {
            lease.renewed_after.fetch_max((sent_at - lease.claimed_at).as_millis() as u64, SeqCst);
        }
    }

    pub(super) fn note_failed_renewal(&self) {
        if let Some(lease) = &self.0.lease {
            lease.has_failed_renewal.store(true, SeqCst);
        }
    }

    pub(super) fn take_failed_renewal(&self) -> bool {
        self.0.lease.as_ref().is_some_and(|lease| lease.has_failed_renewal.swap(false, SeqCst))
    }

    /// From here on, a renewal that does not apply may have met our own last write.
    pub(super) fn note_ending(&self) {
        self.0.is_ending.store(true, SeqCst);
    }

    pub(super) fn is_ending(&self) -> bool {
        self.0.is_ending.load(SeqCst)
    }

    pub(super) fn note_lost(&self) {
        if !self.0.is_lost.swap(true, SeqCst) {
            telemetry::lease_lost(self.record_id());
        }
    }

    /// The layer's policy, if the claim is in a shared store.
    #[cfg(feature = "postgres")]
    pub(super) fn policy(&self) -> Option<&RecordPolicy> {
        self.0.lease.as_ref().map(|lease| &*lease.policy)
    }

    #[cfg(feature = "postgres")]
    pub(super) fn note_committed(&self) {
        self.0.is_committed.store(true, SeqCst);
    }

    /// Whether the handler wrote the record in its own transaction.
    pub(super) fn is_committed(&self) -> bool {
        self.0.is_committed.load(SeqCst)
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
