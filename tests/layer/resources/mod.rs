//! What the layer allocates and holds, and its limits.

mod allocations;
mod budget;
mod limits;
mod route_allocations;
mod shares;
