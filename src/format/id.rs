use std::{fmt, str::FromStr};

use super::{Digest, Domain, Hasher};

/// Names one record: a hash of the workspace and the key, neither of which is stored.
///
/// It prints as 32 hex digits, as it does in logs, and parses back from them.
///
/// ```
/// use tower_idempotency::store::RecordId;
///
/// let id = RecordId::new("acme", "order-1");
/// assert_eq!(id.to_string().parse(), Ok(id));
/// ```
///
/// At 128 bits, a billion live ids collide with a chance of about 1 in 10²¹. To find a key that meets
/// another workspace's record takes 2¹²⁸ tries, divided by the number of live records.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RecordId(Digest);

impl RecordId {
    /// The id of `key` in `workspace`. [`Workspace::single`] is the empty workspace.
    ///
    /// With [`Workspace::credentials`], keys per endpoint or [`OnMismatch::RunSeparately`], more of
    /// the request goes into the id: use [`IdempotencyLayer::record_id`].
    ///
    /// [`Workspace::single`]: crate::Workspace::single
    /// [`Workspace::credentials`]: crate::Workspace::credentials
    /// [`OnMismatch::RunSeparately`]: crate::OnMismatch::RunSeparately
    /// [`IdempotencyLayer::record_id`]: crate::IdempotencyLayer::record_id
    pub fn new(workspace: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self(Hasher::new(Domain::Id).field(workspace.as_ref()).raw(key.as_ref()).finish())
    }

    /// The id of a runner's record, which no layer's can have.
    pub(crate) fn of_runner(job: Option<&str>, workspace: &[u8], key: &[u8]) -> Self {
        let mut hasher = Hasher::new(job.map_or(Domain::RunnerId, |_| Domain::JobId));
        if let Some(job) = job {
            hasher.field(job.as_bytes());
        }
        Self(hasher.field(workspace).raw(key).finish())
    }

    /// The reverse of [`as_bytes`](Self::as_bytes).
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// The id as a store keeps it.
    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }

    pub(crate) fn to_hex(self) -> [u8; 32] {
        let mut digits = [0; 32];
        // The buffer has the one length that cannot fail.
        let _ = hex::encode_to_slice(self.0, &mut digits);
        digits
    }

    pub(crate) fn widen(self, part_of_fingerprint: &[u8]) -> Self {
        Self(Hasher::new(Domain::WidenedId).raw(&self.0).raw(part_of_fingerprint).finish())
    }

    pub(crate) fn step_key(&self, fingerprint: &Fingerprint, name: &str) -> String {
        Hasher::new(Domain::StepKey)
            .raw(&self.0)
            .raw(&fingerprint.0)
            .raw(name.as_bytes())
            .finish_as_uuid()
    }

    pub(crate) fn derive_key(&self, name: &[u8]) -> String {
        Hasher::new(Domain::DerivedKey).raw(&self.0).raw(name).finish_as_uuid()
    }
}

impl fmt::Display for RecordId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(str::from_utf8(&self.to_hex()).unwrap_or_default())
    }
}

impl fmt::Debug for RecordId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RecordId({self})")
    }
}

impl FromStr for RecordId {
    type Err = ParseRecordIdError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self).map_err(|_| ParseRecordIdError(()))
    }
}

/// The text is not a [`RecordId`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a record id is 32 hex digits")]
pub struct ParseRecordIdError(());

/// What a request asked for: a hash of its endpoint, then a hash of its payload.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub(crate) fn new(endpoint: Digest, payload: Digest) -> Self {
        let mut bytes = [0; 32];
        bytes[..16].copy_from_slice(&endpoint);
        bytes[16..].copy_from_slice(&payload);
        Self(bytes)
    }

    /// The reverse of [`as_bytes`](Self::as_bytes).
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The fingerprint as a store keeps it.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    pub(crate) fn of_runner(job: Option<&str>, payload: &[u8]) -> Self {
        Self::new(runner_endpoint(job), Hasher::new(Domain::Bytes).raw(payload).finish())
    }

    pub(crate) fn is_of_runner(&self) -> bool {
        self.0[..8] == runner_endpoint(None)[..8]
    }

    pub(crate) fn is_of_job(&self, job: Option<&str>) -> bool {
        self.endpoint() == runner_endpoint(job)
    }

    pub(crate) fn endpoint(&self) -> &[u8] {
        &self.0[..16]
    }
}

/// The first half says that the record is a runner's, and the second which job's.
fn runner_endpoint(job: Option<&str>) -> Digest {
    let mut endpoint = Hasher::new(Domain::RunnerEndpoint).finish();
    if let Some(job) = job {
        let digest = Hasher::new(Domain::JobEndpoint).raw(job.as_bytes()).finish();
        endpoint[8..].copy_from_slice(&digest[..8]);
    }
    endpoint
}

impl fmt::Debug for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Fingerprint({})", hex::encode(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workspace_and_key_do_not_run_together() {
        assert_ne!(RecordId::new("ab", "c"), RecordId::new("a", "bc"));
        assert_ne!(RecordId::new("", "\x01ab"), RecordId::new("a", "b"));
    }

    #[test]
    fn only_32_hex_digits_parse() {
        for text in ["", "abc", &"g".repeat(32), &"a".repeat(34)] {
            assert!(text.parse::<RecordId>().is_err(), "{text}");
        }
    }
}
