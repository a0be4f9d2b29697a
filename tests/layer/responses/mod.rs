//! What is saved of a response, and what a replay or a rejection carries.

mod framing;
mod keeping;
mod record_ids;
mod recording;
mod streams;
