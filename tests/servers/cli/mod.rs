//! The command-line tool, as a process, on real servers.

mod check;
mod checkout;
mod failed_steps;
mod forget;
mod labels;
mod metrics;
mod mistakes;
mod on_call;
mod resolve;
mod schema;
mod show;
mod tool;
mod unfinished;
