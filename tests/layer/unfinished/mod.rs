//! Records whose work has begun and not ended, and who finishes them.

mod admin;
mod resuming;
mod tracking;
