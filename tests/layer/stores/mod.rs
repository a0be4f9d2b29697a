//! The stores that need no server, and those that wrap another.

#[cfg(feature = "testing")]
mod conformance;
#[cfg(feature = "encryption")]
mod encryption;
mod memory;
mod memory_lapses;
mod moving;
#[cfg(feature = "testing")]
mod wrapped;
