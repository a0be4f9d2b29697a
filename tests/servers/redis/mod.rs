//! The Redis store.

mod basics;
mod batches;
mod connections;
mod failover;
mod faults;
mod order;
mod steps;
