//! A store that fails, stalls or has too much to do.

mod aftermath;
mod closing;
mod gate;
mod overload;
mod stalls;
