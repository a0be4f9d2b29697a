//! Two stores as one, for a move from the first to the second.
//!
//! An instance claims a key in its *home* store, then looks in the other, and gives its claim back if that
//! has the key. Of two instances that race with different homes, at least one sees the other. A crash before
//! the claim is given back leaves a record in both stores, and `rivals` says which of them counts.

mod rivals;
mod store;

pub use store::MovingStore;
