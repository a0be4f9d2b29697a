use std::time::Duration;

use super::{Fingerprint, Record, RecordId, StoredSteps};

/// Far beyond any use, and far below where a clock's arithmetic overflows.
pub(crate) const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Tells one claim from every other claim on the same record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Owner([u8; 16]);

impl Owner {
    /// The reverse of [`as_bytes`](Self::as_bytes).
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// The token as a store keeps it.
    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }
}

/// One request's claim on a key. The same value goes to every store call for that request.
#[derive(Clone, Debug)]
pub struct Claim {
    id: RecordId,
    fingerprint: Fingerprint,
    owner: Owner,
    terms: Terms,
    label: Option<StoredSteps>,
}

/// What all claims of one layer have in common.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    ttl_millis: u64,
    lease_millis: u64,
    /// 0 unless the record is tracked.
    tracked_millis: u64,
    /// How long the layer waits for a store call.
    timeout_millis: u32,
    allows_takeover: bool,
    /// The record is kept for a whole TTL from its last write.
    has_full_grace: bool,
}

impl Terms {
    pub(crate) fn new(ttl: Duration, lease: Duration, allows_takeover: bool) -> Self {
        let (ttl_millis, lease_millis) = (millis(ttl), millis(lease));
        Self {
            ttl_millis,
            lease_millis,
            tracked_millis: 0,
            timeout_millis: 0,
            allows_takeover,
            has_full_grace: false,
        }
        .with_timeout(Claim::DEFAULT_TIMEOUT)
    }

    pub(crate) fn with_timeout(mut self, timeout: Duration) -> Self {
        self.timeout_millis = millis(timeout).try_into().unwrap_or(u32::MAX);
        self
    }
}

impl Claim {
    pub(crate) const DEFAULT_TTL: Duration = Duration::from_secs(86_400);
    pub(crate) const DEFAULT_LEASE: Duration = Duration::from_secs(30);
    /// For calls that no layer makes.
    pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

    /// A claim with the layer's default settings, for testing a store.
    pub fn new(id: RecordId, fingerprint: Fingerprint, owner: Owner) -> Self {
        Self::on_terms(
            id,
            fingerprint,
            owner,
            Terms::new(Self::DEFAULT_TTL, Self::DEFAULT_LEASE, true),
        )
    }

    pub(crate) fn on_terms(
        id: RecordId,
        fingerprint: Fingerprint,
        owner: Owner,
        terms: Terms,
    ) -> Self {
        Self { id, fingerprint, owner, terms, label: None }
    }

    /// Sets [`ttl`](Self::ttl).
    #[must_use]
    pub fn with_ttl(self, ttl: Duration) -> Self {
        Self { terms: Terms { ttl_millis: millis(ttl), ..self.terms }, ..self }
    }

    /// Sets [`lease`](Self::lease).
    #[must_use]
    pub fn with_lease(self, lease: Duration) -> Self {
        Self { terms: Terms { lease_millis: millis(lease), ..self.terms }, ..self }
    }

    /// Sets [`allows_takeover`](Self::allows_takeover).
    #[must_use]
    pub fn with_takeover(self, allows_takeover: bool) -> Self {
        Self { terms: Terms { allows_takeover, ..self.terms }, ..self }
    }

    /// Sets [`tracked_for`](Self::tracked_for) and [`label`](Self::label).
    #[must_use]
    pub fn with_tracking(self, tracked_for: Duration, label: Option<StoredSteps>) -> Self {
        Self { terms: Terms { tracked_millis: millis(tracked_for), ..self.terms }, label, ..self }
    }

    /// The record to claim.
    pub fn id(&self) -> &RecordId {
        &self.id
    }

    /// What the request asked for.
    pub fn fingerprint(&self) -> &Fingerprint {
        &self.fingerprint
    }

    /// The token that every write checks.
    pub fn owner(&self) -> &Owner {
        &self.owner
    }

    /// How long a new record lasts: whole milliseconds, from one to 100 years' worth.
    pub fn ttl(&self) -> Duration {
        Duration::from_millis(self.terms.ttl_millis)
    }

    /// How long the claim holds without renewal, in the same range as [`ttl`](Self::ttl).
    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.terms.lease_millis)
    }

    /// Whether this claim may take over a lapsed one.
    pub fn allows_takeover(&self) -> bool {
        self.terms.allows_takeover
    }

    /// If the record is tracked, how long it is kept after each write while it is unfinished. It is
    /// in the range of [`ttl`](Self::ttl), and never shorter. See
    /// [`check_tracking`](super::IdempotencyStore::check_tracking).
    pub fn tracked_for(&self) -> Option<Duration> {
        self.is_tracked().then(|| self.unfinished_ttl())
    }

    /// The steps that a tracked record starts with, which hold only its label.
    pub fn label(&self) -> Option<&StoredSteps> {
        self.label.as_ref()
    }

    /// How long a new record lasts, and the least for which one is kept after a step or a resume:
    /// [`tracked_for`](Self::tracked_for), or else [`ttl`](Self::ttl).
    pub fn unfinished_ttl(&self) -> Duration {
        Duration::from_millis(self.unfinished_millis())
    }

    /// The least for which a record that is not tracked is kept after it is
    /// [finished](super::IdempotencyStore::complete) or abandoned: the shorter of
    /// [`lease`](Self::lease) and [`ttl`](Self::ttl).
    pub fn grace(&self) -> Duration {
        Duration::from_millis(self.grace_millis())
    }

    /// This claim, with writes that keep the record for `duration` at least.
    pub(crate) fn kept_for(&self, duration: Duration) -> Self {
        let ttl_millis = millis(duration).max(self.terms.ttl_millis);
        Self { terms: Terms { ttl_millis, has_full_grace: true, ..self.terms }, ..self.clone() }
    }

    pub(crate) fn is_tracked(&self) -> bool {
        self.terms.tracked_millis > 0
    }

    /// For how long a new record is kept, and one that has had a step or been resumed.
    pub(crate) fn unfinished_millis(&self) -> u64 {
        self.terms.tracked_millis.max(self.terms.ttl_millis)
    }

    /// The least time for which a record is kept after it is abandoned.
    pub(crate) fn abandoned_millis(&self) -> u64 {
        if self.is_tracked() { self.unfinished_millis() } else { self.grace_millis() }
    }

    pub(crate) fn ttl_millis(&self) -> u64 {
        self.terms.ttl_millis
    }

    #[cfg(any(feature = "postgres-core", feature = "redis-core", feature = "sqlite"))]
    pub(crate) fn lease_millis(&self) -> u64 {
        self.terms.lease_millis
    }

    /// How long the caller waits for a call with this claim. A server should give up by then too.
    #[cfg(feature = "postgres-core")]
    pub(crate) fn timeout(&self) -> Duration {
        Duration::from_millis(self.terms.timeout_millis.into())
    }

    /// How long a record is kept once it is finished: exactly so long if it is tracked, and
    /// otherwise at least.
    #[cfg(any(feature = "postgres-core", feature = "redis-core", feature = "sqlite"))]
    pub(crate) fn finished_millis(&self) -> u64 {
        if self.is_tracked() { self.terms.ttl_millis } else { self.grace_millis() }
    }

    /// Empty if there is none, which stored steps never are.
    #[cfg(any(feature = "postgres-core", feature = "sqlite"))]
    pub(crate) fn label_bytes(&self) -> &[u8] {
        self.label().map_or(&[], StoredSteps::as_bytes)
    }

    /// The least time for which a record is kept after it is finished, unless it is tracked.
    pub(crate) fn grace_millis(&self) -> u64 {
        let Terms { ttl_millis, lease_millis, has_full_grace, .. } = self.terms;
        if has_full_grace { ttl_millis } else { lease_millis.min(ttl_millis) }
    }
}

pub(super) fn millis(duration: Duration) -> u64 {
    (duration.min(MAX_DURATION).as_millis() as u64).max(1)
}

/// The answer to a [`Claim`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClaimOutcome {
    /// The claim's owner may run. Made by [`ClaimOutcome::granted`].
    #[non_exhaustive]
    Granted {
        /// 1, plus one for each takeover.
        attempt: u32,
        /// The steps that earlier attempts have stored.
        steps: Option<StoredSteps>,
    },
    /// This record stands in the way.
    Existing(Record),
}

impl ClaimOutcome {
    /// Grants a claim as the given attempt.
    pub fn granted(attempt: u32) -> Self {
        Self::granted_with_steps(attempt, None)
    }

    /// Grants a claim on a record that may have steps.
    pub fn granted_with_steps(attempt: u32, steps: Option<StoredSteps>) -> Self {
        Self::Granted { attempt, steps }
    }
}

/// The answer to a write by a claim's owner.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    applied: bool,
}

impl Receipt {
    /// Reports whether a write applied.
    pub fn new(applied: bool) -> Self {
        Self { applied }
    }

    /// `false` if the claim was no longer the owner's, so that nothing changed.
    pub fn applied(&self) -> bool {
        self.applied
    }
}
