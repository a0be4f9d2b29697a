//! Server tests that take the whole machine, and would upset the leases of any test beside them.

#[allow(dead_code, unused_imports)]
#[path = "../servers/harness/mod.rs"]
mod harness;
#[path = "../support/mod.rs"]
mod support;

mod checkout;
mod gate;
mod ledger;
mod slow_handlers;

/// The tests that kill processes keep dozens of them busy. No instance could keep up its renewals on what
/// is left.
static MACHINE: tokio::sync::RwLock<()> = tokio::sync::RwLock::const_new(());

/// `tests/campaign` sets the variable for a long run.
fn size(variable: &str, short: usize) -> usize {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{variable} is a number"));
    std::env::var(variable).map_or(short, parse)
}
