//! XChaCha20-Poly1305, whose 192-bit nonces are safe to draw at random for any number of records.

use std::fmt;

use chacha20poly1305::{AeadInOut, KeyInit, XChaCha20Poly1305, aead::inout::InOutBuf};

use crate::{
    box_error::BoxError,
    format::{
        Domain, Hasher,
        encrypted::{self, Binding, SecretId},
    },
};

const NONCE_LEN: usize = 24;
const TAG_LEN: usize = 16;

#[derive(Clone)]
pub(super) struct Secret {
    pub(super) id: SecretId,
    aead: XChaCha20Poly1305,
}

impl Secret {
    pub(super) fn new(secret: [u8; 32]) -> Self {
        let [a, b, c, d, ..] = Hasher::new(Domain::SecretId).raw(&secret).finish();
        Self { id: [a, b, c, d], aead: XChaCha20Poly1305::new(&secret.into()) }
    }

    pub(super) fn encrypt(&self, binding: Binding<'_>, clear: &[u8]) -> Result<Vec<u8>, BoxError> {
        // Processes restored from one snapshot would repeat the nonces of a generator of their own.
        let mut nonce = [0; NONCE_LEN];
        getrandom::fill(&mut nonce)?;
        let head = encrypted::head(&self.id).chain(nonce);
        let start = head.size_hint().0;
        let mut buffer = Vec::with_capacity(start + clear.len() + TAG_LEN);
        buffer.extend(head);
        buffer.extend_from_slice(clear);

        let text = InOutBuf::from(&mut buffer[start..]);
        let tag = self.aead.encrypt_inout_detached(&nonce.into(), &binding.associated_data(), text);
        buffer.extend_from_slice(&tag.map_err(|_| "it is too long to encrypt")?);
        Ok(buffer)
    }

    /// `sealed` is the nonce, the ciphertext and the tag.
    pub(super) fn decrypt(&self, binding: Binding<'_>, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk::<NONCE_LEN>()?;
        let (ciphertext, tag) = rest.split_last_chunk::<TAG_LEN>()?;
        let (mut clear, data) = (ciphertext.to_vec(), binding.associated_data());
        let text = InOutBuf::from(&mut clear[..]);
        self.aead.decrypt_inout_detached(nonce.into(), &data, text, tag.into()).ok()?;
        Some(clear)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.id))
    }
}
