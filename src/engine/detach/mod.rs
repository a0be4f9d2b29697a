//! Keeps work under a claim going after its caller has left.

mod caller;
mod detachable;

pub(crate) use caller::Caller;
pub(crate) use detachable::Detachable;
