//! The stored bytes, as `docs/format.md` gives them.

mod labels;
mod options;
mod steps;
mod version_1;
