//! One run of a handler, as the handler sees it.
//!
//! | File | Job |
//! |---|---|
//! | `step` | is the step that a handler is in |
//! | `step_writes` | brings the steps to the store |
//! | `handle` | is the public [`Attempt`], which its clones share |
//! | `state` | holds all that changes while the attempt runs |
//! | `step_log` | holds the attempt's copy of the steps, and decides which may come next |

mod handle;
mod state;
mod step;
mod step_log;
pub(crate) mod step_writes;

pub use handle::Attempt;
pub(crate) use handle::{Grant, KeyBytes, Provenance};
pub(crate) use state::Commit;
pub(crate) use step::OpenStep;
pub(crate) use step_log::{MAX_STEP_NAME_BYTES, MAX_STEP_VALUE_BYTES, MAX_STEPS};
