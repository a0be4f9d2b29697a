//! The encoding of what a lapse remembers, as laid out in `docs/format.md`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Buf;

use super::varint::{read_field, write_field};

/// What a lapsed record remembers beside its steps. Instances that predate
/// [`input`](crate::Attempt::input) cannot read a record that has one.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Note {
    /// The step after the saved ones, if it was entered and did not succeed.
    pub(crate) failed_step: Option<String>,
    /// How many tries a reconciler has begun since an operator last acted.
    pub(crate) tries: u32,
    /// When the last of them began, in milliseconds since 1970.
    last_try: u64,
}

impl Note {
    pub(crate) fn count_try(&mut self) {
        let since_1970 = crate::clock::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        (self.tries, self.last_try) = (self.tries.saturating_add(1), since_1970.as_millis() as u64);
    }

    pub(crate) fn last_try(&self) -> SystemTime {
        UNIX_EPOCH.checked_add(Duration::from_millis(self.last_try)).unwrap_or(UNIX_EPOCH)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        write_field(out, self.failed_step.as_deref().unwrap_or_default().as_bytes());
        out.extend(self.tries.to_be_bytes());
        out.extend(self.last_try.to_be_bytes());
    }

    pub(super) fn read(input: &mut &[u8]) -> Option<Self> {
        let name = String::from_utf8(read_field(input)?).ok()?;
        let (tries, last_try) = (input.try_get_u32().ok()?, input.try_get_u64().ok()?);
        Some(Self { failed_step: Some(name).filter(|name| !name.is_empty()), tries, last_try })
    }
}
