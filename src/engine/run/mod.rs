//! Calls the handler under a granted claim, and sees to it that the claim ends.

mod guard;
mod handler;
mod last_write;

pub(crate) use guard::Run;
pub(crate) use handler::is_inside_handler;
