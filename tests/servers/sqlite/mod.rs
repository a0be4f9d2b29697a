//! The SQLite store.

mod basics;
mod faults;
mod full;
mod upgrade;
