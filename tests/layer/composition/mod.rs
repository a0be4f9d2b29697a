//! The layer among routers, other layers and tonic.

mod grpc;
mod live_attempts;
mod permits;
mod routes;
mod stacking;
mod sub_requests;
#[cfg(feature = "tonic")]
mod tonic_status;
mod tower_http;
