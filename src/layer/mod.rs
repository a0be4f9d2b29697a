//! The Tower surface.

mod answer;
#[cfg(feature = "axum")]
mod axum;
mod builder;
mod execute;
mod future;
mod idempotency_layer;
mod openapi;
mod pass;
mod provisional;
mod resume;
mod route;
mod routes;
mod rules;
mod serve;
mod service;
mod settings;
mod shield;
#[cfg(feature = "tonic")]
mod tonic;

pub use builder::IdempotencyLayerBuilder;
pub use future::ResponseFuture;
pub use idempotency_layer::IdempotencyLayer;
pub use openapi::OpenApiError;
pub use route::RouteBuilder;
pub(crate) use routes::pattern_problem;
#[cfg(any(feature = "postgres-core", feature = "sqlite"))]
pub(crate) use rules::Rules;
pub use service::Idempotency;
pub use shield::{Shield, ShieldFuture, ShieldLayer};
