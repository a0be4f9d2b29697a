//! Attempts that fail, stop half done or lose their caller.

mod caller_left;
mod detached;
mod effects;
mod half_done;
mod nested_work;
mod no_effect;
mod shield;
mod tracked;
