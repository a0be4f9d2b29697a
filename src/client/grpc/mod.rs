//! Retries of unary calls on a tonic 0.14 channel.

mod deadline;
mod read;
mod reply;
mod service;
mod status;

pub use service::{GrpcFuture, GrpcRetry, GrpcRetryLayer};
