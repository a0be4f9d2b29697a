//! A store that fails, stalls or has too much to do.

mod aftermath;
mod overload;
mod stalls;
