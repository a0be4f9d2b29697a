use std::{fmt, str::FromStr};

use super::secret::Secret;
use crate::{config_error::ConfigError, format::encrypted::SecretId};

/// The secrets that encrypt stored responses, results and steps. It writes with one and reads with
/// any, and it still reads records that were stored in the clear.
///
/// A secret is 32 random bytes, such as `openssl rand -hex 32` prints.
///
/// ```
/// use tower_idempotency::{IdempotencyLayer, Keyring, MemoryStore, Workspace};
///
/// # let (secret, former_secret) = ([1; 32], [2; 32]);
/// let layer = IdempotencyLayer::builder(MemoryStore::new(), Workspace::credentials())
///     .encrypt(Keyring::new(secret).also_read(former_secret))
///     .build()?;
/// # Ok::<_, tower_idempotency::ConfigError>(())
/// ```
///
/// A record whose secret is missing, or whose bytes were changed, gives `store_unavailable`. So
/// bring in a secret in two deploys: first every instance reads with it, and then they write with it.
///
/// # As text
///
/// A keyring parses from secrets of 64 hex digits with commas between them. The first one writes.
/// The word `clear` in its place makes a keyring that [only reads](Self::read_only). The
/// command-line tool takes the same text.
///
/// ```
/// # let text = format!("{},{}", "01".repeat(32), "02".repeat(32));
/// let keyring: tower_idempotency::Keyring = text.parse()?;
/// # Ok::<_, tower_idempotency::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Keyring {
    /// There is at least one.
    secrets: Vec<Secret>,
    writes_with_first: bool,
}

impl Keyring {
    /// Writes and reads with `secret`.
    pub fn new(secret: [u8; 32]) -> Self {
        Self { secrets: vec![Secret::new(secret)], writes_with_first: true }
    }

    /// Reads with `secret`, and writes **in the clear**. This is the first of the two deploys that
    /// turn encryption on.
    pub fn read_only(secret: [u8; 32]) -> Self {
        Self { writes_with_first: false, ..Self::new(secret) }
    }

    /// Reads with one more secret: the next, or the last one until its records have expired.
    pub fn also_read(mut self, secret: [u8; 32]) -> Self {
        self.secrets.push(Secret::new(secret));
        self
    }

    pub(super) fn writer(&self) -> Option<&Secret> {
        self.secrets.first().filter(|_| self.writes_with_first)
    }

    pub(super) fn only(&self, id: &SecretId) -> Option<Self> {
        let secrets: Vec<_> = self.readers(id).cloned().collect();
        (!secrets.is_empty()).then_some(Self { secrets, writes_with_first: true })
    }

    pub(super) fn readers(&self, id: &SecretId) -> impl Iterator<Item = &Secret> {
        self.secrets.iter().filter(move |secret| secret.id == *id)
    }
}

/// No error quotes the text.
impl FromStr for Keyring {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let mut items = text.split(',').map(str::trim).zip(1..).peekable();
        let writes_with_first = items.next_if(|(item, _)| *item == "clear").is_none();
        let secret = |(item, place): (&str, u32)| {
            hex::FromHex::from_hex(item).map(Secret::new).map_err(|_| {
                ConfigError::new(
                    "encrypt",
                    format!("item {place} is not a secret of 64 hex digits"),
                )
            })
        };
        let secrets: Vec<_> = items.map(secret).collect::<Result<_, _>>()?;
        ConfigError::unless(!secrets.is_empty(), "encrypt", "a secret must follow `clear`")?;
        Ok(Self { secrets, writes_with_first })
    }
}

/// Shows each secret's id, which is what an error names.
impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keyring")
            .field("writes", &self.writer())
            .field("reads", &self.secrets)
            .finish()
    }
}
