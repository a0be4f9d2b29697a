//! The command-line tool, as a process, on real servers.

#[allow(dead_code, unused_imports)]
#[path = "../servers/harness/mod.rs"]
mod harness;
#[path = "../support/mod.rs"]
mod support;

mod check;
mod checkout;
mod forget;
mod mistakes;
mod resolve;
mod schema;
mod show;
mod tool;
mod unfinished;
