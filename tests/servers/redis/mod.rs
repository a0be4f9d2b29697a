//! The Redis store.

mod basics;
mod batches;
mod connections;
mod failover;
mod faults;
mod late_claims;
mod newer;
mod order;
mod steps;
