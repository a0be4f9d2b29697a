//! Looks into records and settles those that have lapsed, for an admin route. The command-line tool is
//! built on these calls. To finish lapsed requests without a person, use a [`Reconciler`](crate::Reconciler).
//!
//! A record *lapses* when its run ends without a result, as in a crash. Nobody then knows whether the
//! run took effect, and its retries may get `outcome_unknown` until somebody finds out.
//!
//! Find records with the store's [`inspect`](crate::IdempotencyStore::inspect) and
//! [`unfinished`](crate::IdempotencyStore::unfinished), and hand them to an [`Admin`]:
//!
//! ```
//! use tower_idempotency::{
//!     BoxStore, IdempotencyLayer, IdempotencyStore,
//!     admin::{AdminError, Finding},
//!     store::RecordId,
//! };
//!
//! /// The gateway has reported that it delivered this record's SMS.
//! async fn confirm(layer: &IdempotencyLayer<BoxStore>, id: &RecordId, sms: &str) -> Result<(), AdminError> {
//!     let Some(seen) = layer.store().inspect(id).await? else { return Ok(()) };
//!     layer.admin().resolve(&seen, Finding::step_value("sms", sms)).await
//! }
//! ```

mod contents;
mod error;
mod finding;
mod handle;

pub use contents::{Contents, StepInfo};
pub use error::AdminError;
pub use finding::Finding;
pub use handle::Admin;

pub use crate::format::Label;
