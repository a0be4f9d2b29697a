//! The PostgreSQL store.

mod basics;
mod batches;
mod connections;
mod crowded;
mod network;
mod order;
mod schema;
mod sessions;
mod steps;
mod url;
