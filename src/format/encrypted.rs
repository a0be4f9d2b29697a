//! The layout of an encrypted response or buffer of steps, as in `docs/format.md`.

use super::id::{Fingerprint, RecordId};

/// The version, and the cipher. No clear buffer has this second byte, so changing the first cannot
/// make one.
const MARK: [u8; 2] = [2, 0x80];

/// Tells which secret a buffer needs.
pub(crate) type SecretId = [u8; 4];

/// What a buffer is, and whose. It decrypts as nothing else.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "encryption"), expect(dead_code))]
pub(crate) struct Binding<'a> {
    pub(crate) content: Content,
    pub(crate) id: &'a RecordId,
    pub(crate) fingerprint: &'a Fingerprint,
}

#[derive(Clone, Copy)]
pub(crate) enum Content {
    Response = 0,
    Steps = 1,
}

pub(crate) fn is_encrypted(buffer: &[u8]) -> bool {
    buffer.starts_with(&MARK)
}

/// The secret that an encrypted buffer needs, and the nonce, ciphertext and tag that follow.
pub(crate) fn split(buffer: &[u8]) -> Option<(&SecretId, &[u8])> {
    buffer.strip_prefix(&MARK)?.split_first_chunk()
}

#[cfg(feature = "encryption")]
pub(crate) fn head(secret: &SecretId) -> impl Iterator<Item = u8> {
    MARK.into_iter().chain(*secret)
}

#[cfg(feature = "encryption")]
impl Binding<'_> {
    pub(crate) fn associated_data(self) -> [u8; 49] {
        let mut data = [self.content as u8; 49];
        data[1..17].copy_from_slice(self.id.as_bytes());
        data[17..].copy_from_slice(self.fingerprint.as_bytes());
        data
    }
}
