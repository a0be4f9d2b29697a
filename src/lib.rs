#![doc = include_str!("front_page.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]

pub mod admin;
mod body;
mod box_error;
#[cfg(feature = "client")]
pub mod client;
mod clock;
mod config_error;
mod encryption;
mod engine;
mod format;
mod header;
mod layer;
mod lock;
#[cfg(all(
    doctest,
    feature = "axum",
    feature = "client",
    feature = "postgres-core",
    feature = "testing"
))]
mod manual;
mod profile;
mod reconciler;
mod request;
mod response;
mod runner;
#[cfg(test)]
mod seeded;
mod steps;
pub mod store;
#[cfg(feature = "testing")]
pub mod testing;
#[cfg(any(feature = "postgres-core", feature = "sqlite"))]
mod transaction;

use box_error::BoxError;
pub use config_error::ConfigError;
#[cfg(feature = "encryption")]
pub use encryption::Keyring;
pub use engine::{Attempt, OnFailure, OnLapse, OnMismatch, OnStoreError, Outcome};
pub use layer::{
    Idempotency, IdempotencyLayer, IdempotencyLayerBuilder, OpenApiError, ResponseFuture,
    RouteBuilder, Shield, ShieldFuture, ShieldLayer,
};
use lock::lock;
pub use profile::{Profile, Rejection, RejectionKind};
pub use reconciler::{Reconciler, Round};
#[cfg(feature = "axum")]
pub use request::WorkspaceId;
pub use request::{Payload, RequestBody, Workspace};
pub use response::{Recording, ResponseBody};
pub use runner::{RunError, Runner, RunnerBuilder};
#[cfg(test)]
use seeded::seeded;
pub use steps::StepError;
#[cfg(feature = "postgres-core")]
pub use store::PostgresStore;
#[cfg(feature = "redis-core")]
pub use store::RedisStore;
#[cfg(feature = "sqlite")]
pub use store::SqliteStore;
pub use store::{BoxStore, IdempotencyStore, MemoryStore};
#[cfg(any(feature = "postgres-core", feature = "sqlite"))]
pub use transaction::{CommitError, PendingStep};
