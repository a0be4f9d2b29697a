#[cfg(feature = "encryption")]
use super::keyring::Keyring;
use crate::{
    format::{
        Fingerprint, Progress, RecordId, StoredResponse, StoredSteps,
        encrypted::{self, Binding, Content, is_encrypted},
    },
    store::{StoreError, StoreErrorKind},
};

/// A keyring, or the lack of one. It is there without the feature too, so that an instance which
/// meets an encrypted record can say so.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cipher {
    #[cfg(feature = "encryption")]
    keyring: Option<std::sync::Arc<Keyring>>,
}

/// A [`Cipher`] for one record.
#[derive(Clone, Copy)]
pub(crate) struct RecordCipher<'a> {
    cipher: &'a Cipher,
    id: &'a RecordId,
    fingerprint: &'a Fingerprint,
}

impl Cipher {
    pub(crate) fn of<'a>(
        &'a self,
        id: &'a RecordId,
        fingerprint: &'a Fingerprint,
    ) -> RecordCipher<'a> {
        RecordCipher { cipher: self, id, fingerprint }
    }
}

#[cfg(feature = "encryption")]
impl Cipher {
    pub(crate) fn new(keyring: Keyring) -> Self {
        Self { keyring: Some(keyring.into()) }
    }

    pub(crate) fn has_keyring(&self) -> bool {
        self.keyring.is_some()
    }

    /// The cipher that writes as `buffer` was written: with its secret, or in the clear.
    pub(crate) fn like(&self, buffer: &[u8]) -> Result<Self, StoreError> {
        let Some((id, _)) = encrypted::split(buffer) else { return Ok(Self::default()) };
        let keyring = self.keyring.as_ref().and_then(|keyring| keyring.only(id));
        keyring.map(Self::new).ok_or_else(|| missing_secret(id))
    }

    /// `None` if the buffer is to stay in the clear.
    fn encrypt(&self, binding: Binding<'_>, clear: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        let writer = self.keyring.as_deref().and_then(Keyring::writer);
        writer.map(|secret| secret.encrypt(binding, clear)).transpose().map_err(|error| {
            let cause = format!("cannot encrypt a record: {error}");
            StoreError::new(StoreErrorKind::Unavailable, cause).with_may_have_applied(false)
        })
    }

    fn decrypt(&self, binding: Binding<'_>, buffer: &[u8]) -> Result<Vec<u8>, StoreError> {
        let (id, sealed) = encrypted::split(buffer).ok_or_else(changed)?;
        let mut readers = self.keyring.iter().flat_map(|keyring| keyring.readers(id)).peekable();
        readers.peek().ok_or_else(|| missing_secret(id))?;
        readers.find_map(|secret| secret.decrypt(binding, sealed)).ok_or_else(changed)
    }
}

#[cfg(not(feature = "encryption"))]
impl Cipher {
    pub(crate) fn has_keyring(&self) -> bool {
        false
    }

    pub(crate) fn like(&self, buffer: &[u8]) -> Result<Self, StoreError> {
        encrypted::split(buffer).map_or(Ok(Self {}), |(id, _)| Err(missing_secret(id)))
    }

    fn encrypt(&self, _: Binding<'_>, _: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(None)
    }

    fn decrypt(&self, _: Binding<'_>, buffer: &[u8]) -> Result<Vec<u8>, StoreError> {
        Err(encrypted::split(buffer).map_or_else(changed, |(id, _)| missing_secret(id)))
    }
}

impl RecordCipher<'_> {
    /// Leaves a response that is already encrypted, so that a write sent again has the same bytes.
    /// A bare marker stays clear too: it holds no data, and must fit in a full store.
    pub(crate) fn encrypt_response(self, response: &mut StoredResponse) -> Result<(), StoreError> {
        if self.cipher.has_keyring()
            && !is_encrypted(response.as_bytes())
            && !response.is_bare_marker()
            && let Some(buffer) =
                self.cipher.encrypt(self.binding(Content::Response), response.as_bytes())?
        {
            *response = StoredResponse::from_bytes(buffer);
        }
        Ok(())
    }

    pub(crate) fn decrypt_response(
        self,
        response: StoredResponse,
    ) -> Result<StoredResponse, StoreError> {
        if !is_encrypted(response.as_bytes()) {
            return Ok(response);
        }
        let clear = self.cipher.decrypt(self.binding(Content::Response), response.as_bytes());
        clear.map(StoredResponse::from_bytes)
    }

    /// The whole buffer is encrypted, so no step can be renamed, moved or cut off either.
    pub(crate) fn encrypt_steps(self, steps: StoredSteps) -> Result<StoredSteps, StoreError> {
        let buffer = self.cipher.encrypt(self.binding(Content::Steps), steps.as_bytes())?;
        Ok(buffer.map_or(steps, StoredSteps::from_bytes))
    }

    pub(crate) fn read_steps(self, steps: Option<&StoredSteps>) -> Result<Progress, StoreError> {
        let Some(steps) = steps else { return Ok(Progress::default()) };
        let decoded = if is_encrypted(steps.as_bytes()) {
            let clear = self.cipher.decrypt(self.binding(Content::Steps), steps.as_bytes())?;
            StoredSteps::from_bytes(clear).decode()
        } else {
            steps.decode()
        };
        decoded.map_err(|error| StoreError::new(StoreErrorKind::Unreadable, error))
    }

    fn binding(&self, content: Content) -> Binding<'_> {
        Binding { content, id: self.id, fingerprint: self.fingerprint }
    }
}

fn missing_secret(id: &encrypted::SecretId) -> StoreError {
    let id = hex::encode(id);
    let cause =
        format!("it is encrypted with the secret whose id is {id}, which is not in the keyring");
    StoreError::new(StoreErrorKind::Unreadable, cause)
}

fn changed() -> StoreError {
    let cause = "it does not decrypt, so it was changed or belongs to another record";
    StoreError::new(StoreErrorKind::Unreadable, cause)
}
