//! For testing your own handlers.
//!
//! Start with [`CrashTest`], which tries every point at which a request can stop.
//!
//! For one case at a time, [`TestAttempt`] makes the [`Attempt`](crate::Attempt) that a handler takes, with no layer or
//! request. [`TestStore`] goes under a real layer or runner, and fails when the test says so.
//!
//! To test a store of your own, see [`store::testing`](crate::store::testing).

mod attempt;
mod crash;
mod records;
mod store;

pub use attempt::{TestAttempt, has_effect};
pub use crash::{CrashFailure, CrashReport, CrashTest, EffectError, World};
pub use store::TestStore;
