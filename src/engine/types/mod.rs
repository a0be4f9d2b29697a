//! Plain values and pure functions, which know nothing of the rest of the engine.

mod backoff;
mod identity;
#[cfg(feature = "testing")]
pub(crate) mod observer;
mod options;
mod refusal;
mod settings;
pub(crate) mod telemetry;
mod verdict;

pub(crate) use backoff::Backoff;
pub(crate) use identity::{Identity, WorkspaceTag};
pub use options::{OnFailure, OnLapse, OnMismatch, OnStoreError};
pub(crate) use refusal::{Misuse, Refusal, StepRefusal};
pub(crate) use settings::Settings;
pub(crate) use verdict::{Exit, Facts, Verdict, decide};
