//! What all the requests of one engine share.

mod drain;
mod duplicates;
mod pace;
mod quota;
mod renewer;
mod timed_store;
mod undo;

pub(crate) use drain::{Drain, OpenWork};
pub(crate) use duplicates::{Duplicates, Role, SharedAnswer, SharedMemory};
pub(crate) use pace::Pace;
pub(crate) use quota::{Allowance, Quota, Reservation};
pub(crate) use renewer::{Leaseholder, Renewal, Renewer};
pub(crate) use timed_store::TimedStore;
pub(crate) use undo::{NoTakeover, Room, Undo};
