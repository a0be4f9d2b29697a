//! Turns a request, or a lapsed record, into a [`Run`](super::Run), a replay or a refusal.

mod ask;
mod claims;
mod request;
mod resume;

pub(crate) use request::{Admission, admit};
pub(crate) use resume::{resumable, resume};
