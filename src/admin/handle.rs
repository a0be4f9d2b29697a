use std::{fmt, time::Duration};

use super::{contents::Contents, error::AdminError, finding::Finding};
use crate::{
    encryption::{Cipher, RecordCipher},
    store::{Change, Claim, IdempotencyStore, RecordInfo, RecordState, Resolution, StoreError},
};

/// Reads, resolves and forgets the records of a store. See the [module](super) for an example.
///
/// Each write takes the record as you have seen it, and does nothing if it has changed since.
#[derive(Clone)]
#[must_use]
pub struct Admin<St> {
    store: St,
    cipher: Cipher,
    ttl: Duration,
}

impl<St: IdempotencyStore> Admin<St> {
    /// An admin for a store whose records are in the clear, and last 24 hours.
    pub fn new(store: St) -> Self {
        Self { store, cipher: Cipher::default(), ttl: Claim::DEFAULT_TTL }
    }

    /// Reads and writes with the keyring that the application has.
    #[cfg(feature = "encryption")]
    pub fn encrypt(self, keyring: crate::encryption::Keyring) -> Self {
        Self { cipher: Cipher::new(keyring), ..self }
    }

    /// How long a record lasts after it is resolved, at the least. Default: 24 hours.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl, ..self }
    }

    /// Decrypts and decodes a record's steps or its response.
    ///
    /// # Errors
    ///
    /// If the record is damaged, or its secret is not in the keyring.
    pub fn read(&self, seen: &RecordInfo) -> Result<Contents, StoreError> {
        Contents::of(seen.record(), self.cipher(seen))
    }

    /// Settles a lapsed record with what really happened, in one atomic write. Its old owner can
    /// store nothing afterwards.
    ///
    /// Resolving a step leaves the record lapsed, for the retry to take over. Under
    /// [`OnLapse::Reject`](crate::OnLapse::Reject) no retry does, so give the
    /// [response](Finding::response) there.
    ///
    /// # Errors
    ///
    /// If the record is not lapsed as it was seen, or the finding does not fit it.
    pub async fn resolve(&self, seen: &RecordInfo, finding: Finding) -> Result<(), AdminError> {
        match seen.record().state() {
            RecordState::Running => Err(AdminError::Running),
            RecordState::Finished(_) => Err(AdminError::Invalid("the record is finished".into())),
            RecordState::Lapsed => {
                self.change(seen, finding.into_change(seen.record(), self.cipher(seen))?).await
            }
        }
    }

    /// Removes a record that is not running, so that **its key's next request runs** as if it were
    /// the first. The store's own [`forget`](IdempotencyStore::forget) removes a running one too.
    ///
    /// # Errors
    ///
    /// If the record is running, or is not as it was seen.
    pub async fn forget(&self, seen: &RecordInfo) -> Result<(), AdminError> {
        match seen.record().state() {
            RecordState::Running => Err(AdminError::Running),
            RecordState::Lapsed => self.change(seen, Change::Forget).await,
            // No request changes a finished record, so this has no retry to race with.
            RecordState::Finished(_) => match self.store.lookup(seen.id()).await? {
                Some(now) if now != *seen.record() => Err(AdminError::Changed),
                Some(_) => Ok(self.store.forget(seen.id()).await.map(drop)?),
                None => Ok(()),
            },
        }
    }

    async fn change(&self, seen: &RecordInfo, change: Change) -> Result<(), AdminError> {
        let resolution = Resolution::new(*seen.id(), seen.record().clone(), self.ttl, change);
        // A write whose reply was lost is sent again, and then finds its own result in the way.
        if self.store.resolve(&resolution).await?.applied()
            || self.store.lookup(seen.id()).await? == resolution.result()
        {
            return Ok(());
        }
        Err(AdminError::Changed)
    }

    fn cipher<'a>(&'a self, seen: &'a RecordInfo) -> RecordCipher<'a> {
        self.cipher.of(seen.id(), seen.record().fingerprint())
    }
}

impl<St> fmt::Debug for Admin<St> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").field("ttl", &self.ttl).finish_non_exhaustive()
    }
}
