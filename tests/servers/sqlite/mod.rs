//! The SQLite store.

mod basics;
mod faults;
mod upgrade;
