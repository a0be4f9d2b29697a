//! The client's layers, on a scripted server and through a proxy that loses responses.

mod cut_bodies;
mod errors;
#[cfg(feature = "tonic")]
mod grpc;
mod grpc_pushback;
#[cfg(feature = "tonic")]
mod grpc_server;
#[cfg(feature = "tonic")]
mod grpc_streams;
mod half_done;
mod keys;
mod lossy;
#[cfg(feature = "reqwest-middleware")]
mod middleware;
mod outcome;
mod payment;
mod redirects;
mod retries;
mod script;
mod waiting;
