use http::{HeaderValue, header::GetAll};
use sha2::{Digest as _, Sha256};

use super::varint;

/// The first 128 bits of a SHA-256.
pub(crate) type Digest = [u8; 16];

/// The first byte of every hash input, so that inputs of different kinds never collide.
#[derive(Clone, Copy)]
pub(crate) enum Domain {
    Id = 1,
    WidenedId = 2,
    DerivedKey = 3,
    Endpoint = 4,
    Bytes = 5,
    Multipart = 6,
    MultipartLayout = 7,
    Json = 8,
    Custom = 9,
    Headers = 10,
    Credentials = 11,
    #[cfg(feature = "client")]
    ClientKey = 12,
    RunnerId = 13,
    RunnerEndpoint = 14,
    StepKey = 15,
    NarrowedWorkspace = 16,
    IgnoredBody = 17,
    #[cfg(feature = "encryption")]
    SecretId = 18,
    JobId = 19,
    JobEndpoint = 20,
}

#[derive(Clone)]
pub(crate) struct Hasher(Sha256);

impl Hasher {
    pub(crate) fn new(domain: Domain) -> Self {
        Self(Sha256::new_with_prefix([domain as u8]))
    }

    /// Adds bytes that cannot run into what follows: they have a fixed width or come last.
    pub(crate) fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.update(bytes);
        self
    }

    pub(crate) fn number(&mut self, value: usize) -> &mut Self {
        varint::write(value, |byte| self.0.update([byte]));
        self
    }

    /// Adds bytes behind their length.
    pub(crate) fn field(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len()).raw(bytes)
    }

    /// Adds a header's values behind their count.
    pub(crate) fn values(&mut self, values: GetAll<'_, HeaderValue>) -> &mut Self {
        self.number(values.iter().count());
        values.iter().fold(self, |hasher, value| hasher.field(value.as_bytes()))
    }

    pub(crate) fn finish(&mut self) -> Digest {
        let full = self.0.finalize_reset();
        full.split::<sha2::digest::consts::U16>().0.into()
    }

    /// Many APIs accept nothing but a UUID as a key.
    pub(crate) fn finish_as_uuid(&mut self) -> String {
        uuid::Builder::from_custom_bytes(self.finish()).into_uuid().hyphenated().to_string()
    }
}
