//! The SQLite store.

mod basics;
mod erasing;
mod faults;
mod full;
mod upgrade;
