//! The client's layers, on a scripted server and through a proxy that loses responses.

#[path = "../support/mod.rs"]
mod support;

mod keys;
mod lossy;
mod retries;
mod script;
