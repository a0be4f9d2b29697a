//! Handlers and jobs that save their progress.

mod basics;
mod everyday;
mod grpc;
mod misuse;
mod outages;
mod runner;
