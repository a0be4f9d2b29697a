//! Records whose work has begun and not ended, and who finishes them.

mod admin;
mod input;
mod reconciler;
#[cfg(all(feature = "encryption", feature = "metrics"))]
mod reports;
mod resuming;
mod tracking;
