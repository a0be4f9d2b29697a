//! The encoding of a tracked record's label, as laid out in `docs/format.md`.

use std::{
    fmt,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::Buf;

use super::varint::{read_field, write_field};

const MAX_CHARS: usize = 255;

/// Says whose request an unfinished record is. It is stored under
/// [`track_unfinished`](crate::IdempotencyLayerBuilder::track_unfinished), and read by
/// [`Admin::label`](crate::admin::Admin::label).
///
/// Each part is cut at 255 characters. The key and the path are a caller's own text, so escape them
/// before you show them. `Debug` leaves them out.
#[derive(Clone, PartialEq, Eq)]
pub struct Label {
    /// Empty if it is not known, as is the key.
    workspace: String,
    key: String,
    operation: String,
    started_at: SystemTime,
    /// How long the record is kept while it is unfinished, and once it is finished. Whoever writes to
    /// it later may have other settings.
    pub(crate) tracked_for: Duration,
    pub(crate) ttl: Duration,
}

impl Label {
    /// The workspace's name or id. `None` if there is only one workspace, or it is a credential or
    /// is not UTF-8. What `per_header` or `per_host` adds is never stored.
    pub fn workspace(&self) -> Option<&str> {
        Some(&*self.workspace).filter(|text| !text.is_empty())
    }

    /// The idempotency key, if it is UTF-8.
    pub fn key(&self) -> Option<&str> {
        Some(&*self.key).filter(|text| !text.is_empty())
    }

    /// The method and the path without its query, such as `POST /v1/orders`. For a runner it is the
    /// [job's name](crate::Runner::job), or `job` if it has none.
    pub fn operation(&self) -> &str {
        &self.operation
    }

    /// When the first attempt began, on the clock of the instance that made it.
    pub fn started_at(&self) -> SystemTime {
        self.started_at
    }

    /// For a request that starts now. The engine fills in the durations.
    pub(crate) fn new(workspace: &[u8], key: &[u8], operation: &str) -> Self {
        let text = |bytes| match str::from_utf8(bytes).unwrap_or_default() {
            short if short.len() <= MAX_CHARS => short.into(),
            long => long.chars().take(MAX_CHARS).collect(),
        };
        Self {
            workspace: text(workspace),
            key: text(key),
            operation: text(operation.as_bytes()),
            started_at: crate::clock::now(),
            tracked_for: Duration::ZERO,
            ttl: Duration::ZERO,
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        for text in [&self.workspace, &self.key, &self.operation] {
            write_field(out, text.as_bytes());
        }
        let since_1970 = self.started_at.duration_since(UNIX_EPOCH).unwrap_or_default();
        for duration in [since_1970, self.tracked_for, self.ttl] {
            out.extend((duration.as_millis() as u64).to_be_bytes());
        }
    }

    pub(super) fn read(input: &mut &[u8]) -> Option<Self> {
        let mut text = || String::from_utf8(read_field(input)?).ok();
        let (workspace, key, operation) = (text()?, text()?, text()?);
        let mut duration = || input.try_get_u64().ok().map(Duration::from_millis);
        let (started_at, tracked_for, ttl) =
            (UNIX_EPOCH.checked_add(duration()?)?, duration()?, duration()?);
        Some(Self { workspace, key, operation, started_at, tracked_for, ttl })
    }
}

impl fmt::Debug for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Label").field("started_at", &self.started_at).finish_non_exhaustive()
    }
}
