//! The stored format: ids, fingerprints, and the encoded response and steps.
//!
//! A retry must still match after a deploy, so golden tests pin the format.

mod digest;
pub(crate) mod encrypted;
mod id;
pub(crate) mod json;
mod label;
mod note;
mod response;
mod steps;
mod varint;

pub(crate) use digest::{Digest, Domain, Hasher};
pub use id::{Fingerprint, ParseRecordIdError, RecordId};
pub use label::Label;
pub(crate) use note::Note;
pub use response::StoredResponse;
pub(crate) use response::{Decoded, Marker};
pub use steps::StoredSteps;
pub(crate) use steps::{INPUT, Progress, Step, StepState};
