use std::{fmt, sync::Arc, time::Duration};

use super::{contents::Contents, error::AdminError, finding::Finding};
use crate::{
    encryption::{Cipher, RecordCipher},
    engine::Settings,
    format::{Label, encrypted::is_encrypted},
    store::{
        Change, Claim, IdempotencyStore, RecordInfo, RecordState, Resolution, StoreError,
        StoredSteps,
    },
};

/// Reads, resolves and forgets the records of a store. See the [module](super) for an example.
///
/// Each write takes the record as you have seen it, and does nothing if it has changed since.
#[must_use]
pub struct Admin<St> {
    store: Arc<St>,
    cipher: Cipher,
    ttl: Duration,
}

impl<St: IdempotencyStore> Admin<St> {
    /// An admin for a store whose records are in the clear, and last 24 hours. Inside the service, use
    /// [`layer.admin()`](crate::IdempotencyLayer::admin), which has its keyring and its TTL.
    pub fn new(store: St) -> Self {
        Self { store: Arc::new(store), cipher: Cipher::default(), ttl: Claim::DEFAULT_TTL }
    }

    pub(crate) fn with_settings(store: Arc<St>, settings: &Settings) -> Self {
        Self { store, cipher: settings.cipher.clone(), ttl: settings.ttl }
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

    /// Says whose request a record is. `None` if it is finished, or was not
    /// [tracked](crate::IdempotencyLayerBuilder::track_unfinished).
    ///
    /// # Errors
    ///
    /// If the label is damaged, or its secret is not in the keyring.
    pub fn label(&self, seen: &RecordInfo) -> Result<Option<Label>, StoreError> {
        Ok(self.cipher(seen).read_steps(seen.record().steps())?.label.map(|label| *label))
    }

    /// The step after the saved ones, if an attempt failed in it. It may have succeeded at its provider, so
    /// ask there with its [key](RecordInfo::step_key).
    ///
    /// It is kept only for a handler that calls [`input`](crate::Attempt::input), and not after a crash.
    ///
    /// # Errors
    ///
    /// As [`label`](Self::label).
    pub fn failed_step(&self, seen: &RecordInfo) -> Result<Option<String>, StoreError> {
        let note = self.cipher(seen).read_steps(seen.record().steps())?.note;
        Ok(note.and_then(|note| note.failed_step))
    }

    /// Settles a lapsed record with what really happened, in one atomic write. Its old owner can
    /// store nothing afterwards.
    ///
    /// Resolving a step leaves the record lapsed, for a retry or a [reconciler](crate::Reconciler), whose
    /// tries start afresh. Under [`OnLapse::Reject`](crate::OnLapse::Reject) no retry takes over, so without
    /// a reconciler give the [response](Finding::response) there.
    ///
    /// Steps are written as the service wrote them, with the same secret or in the clear, so that it
    /// can read them. So is a response that replaces encrypted steps.
    ///
    /// # Errors
    ///
    /// If the record is not lapsed as it was seen, the finding does not fit it, or the secret of
    /// its steps is not in the keyring.
    pub async fn resolve(&self, seen: &RecordInfo, finding: Finding) -> Result<(), AdminError> {
        let record = seen.record();
        let cipher = match (record.state(), record.steps().map(StoredSteps::as_bytes)) {
            (RecordState::Running, _) => return Err(AdminError::Running),
            (RecordState::Finished(_), _) => {
                return Err(AdminError::Invalid("the record is finished".into()));
            }
            (_, Some(steps)) if is_encrypted(steps) || !finding.is_response() => {
                &self.cipher.like(steps)?
            }
            _ => &self.cipher,
        };
        self.change(seen, finding.into_change(record, cipher.of(seen.id(), record.fingerprint()))?)
            .await
    }

    /// Gives a finished record another [response](Finding::response), so that a wrong answer can be
    /// corrected without a second run. The old response is lost.
    ///
    /// # Errors
    ///
    /// If the record is not finished as it was seen, the finding is not a response, or it would put
    /// a response in the clear in place of an encrypted one.
    pub async fn replace(&self, seen: &RecordInfo, finding: Finding) -> Result<(), AdminError> {
        let invalid = |reason: &str| Err(AdminError::Invalid(reason.into()));
        let (RecordState::Finished(old), true) = (seen.record().state(), finding.is_response())
        else {
            return invalid(
                "only a finished record's response can be replaced, and only by another",
            );
        };
        match finding.into_change(seen.record(), self.cipher(seen))? {
            Change::Finish(new)
                if is_encrypted(old.as_bytes()) && !is_encrypted(new.as_bytes()) =>
            {
                invalid("the response is encrypted, and there is no keyring that writes")
            }
            change => self.change(seen, change).await,
        }
    }

    /// Removes a record that is not running, so that **its key's next request runs** as if it were
    /// the first. The store's own [`forget`](IdempotencyStore::forget) removes a running one too.
    ///
    /// # Errors
    ///
    /// If the record is running, or is not as it was seen.
    pub async fn forget(&self, seen: &RecordInfo) -> Result<(), AdminError> {
        if *seen.record().state() == RecordState::Running {
            return Err(AdminError::Running);
        }
        self.change(seen, Change::Forget).await
    }

    async fn change(&self, seen: &RecordInfo, change: Change) -> Result<(), AdminError> {
        let resolution = match (self.label(seen), &change) {
            (Ok(Some(label)), Change::Finish(_)) => {
                Resolution::new(seen.clone(), self.ttl.max(label.ttl), change).with_exact_ttl(true)
            }
            (Ok(Some(label)), _) => {
                Resolution::new(seen.clone(), self.ttl.max(label.tracked_for), change)
            }
            _ => Resolution::new(seen.clone(), self.ttl, change),
        };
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

impl<St> Clone for Admin<St> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), cipher: self.cipher.clone(), ttl: self.ttl }
    }
}

impl<St> fmt::Debug for Admin<St> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").field("ttl", &self.ttl).finish_non_exhaustive()
    }
}
