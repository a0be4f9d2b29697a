//! The library as its users meet it. Nothing here needs a server beside the test's own.

#[path = "../support/mod.rs"]
mod support;

mod claims;
#[cfg(feature = "reqwest")]
mod client;
mod composition;
#[cfg(feature = "testing")]
mod crash;
mod endings;
mod formats;
mod outages;
mod recipes;
mod requests;
mod resources;
mod responses;
mod runner;
mod steps;
mod stores;
#[cfg(feature = "metrics")]
mod telemetry;
#[cfg(feature = "testing")]
mod testing;
mod unfinished;
