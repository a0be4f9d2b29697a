//! Who may run a key, and for how long.

mod duplicates;
mod leases;
mod waiting;
