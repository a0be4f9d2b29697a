//! Real servers and separate processes. `tests/run` installs what these tests start.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "metrics")]
mod alerts;
#[cfg(feature = "cli")]
mod cli;
mod conformance;
mod connecting;
mod crash_test;
mod examples;
mod harness;
#[cfg(feature = "encryption")]
mod keeping;
mod moving;
mod postgres;
mod proxy;
#[cfg(feature = "encryption")]
mod reconciler;
mod redis;
#[cfg(feature = "encryption")]
mod releases;
mod runner;
mod shares;
mod sqlite;
mod stalls;
#[cfg(feature = "encryption")]
mod tracking;
mod transactions;
