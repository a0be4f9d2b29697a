//! The examples, each in a process of its own.

mod instances;
mod messages;
mod worker;
