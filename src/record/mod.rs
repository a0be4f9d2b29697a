//! The stored format: ids, fingerprints and the encoded response.
//!
//! A retry must still match after a deploy, so golden tests pin all of it.

mod chunks;
mod digest;
mod id;
mod response;
mod varint;

pub(crate) use chunks::Chunks;
pub(crate) use digest::{Digest, Domain, Hasher};
pub use id::{Fingerprint, ParseRecordIdError, RecordId};
pub use response::StoredResponse;
pub(crate) use response::{Decoded, MalformedRecord};
