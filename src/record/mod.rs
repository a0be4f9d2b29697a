//! The stored format (ids, fingerprints, the encoded response) and the buffered bodies behind it.
//!
//! A retry must still match after a deploy, so golden tests pin the format.

mod chunks;
mod digest;
mod id;
mod read;
mod response;
mod varint;

pub(crate) use chunks::Chunks;
pub(crate) use digest::{Digest, Domain, Hasher};
pub use id::{Fingerprint, ParseRecordIdError, RecordId};
pub(crate) use read::{MapFrame, PolledFrame, Stop, declared_len, read_body};
pub(crate) use response::Decoded;
pub use response::StoredResponse;
