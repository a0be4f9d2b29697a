//! The PostgreSQL store.

mod basics;
mod batches;
mod connections;
mod network;
mod order;
mod schema;
mod sessions;
mod steps;
mod url;
