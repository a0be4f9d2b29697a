//! What all the requests of one engine share.

mod counts;
mod drain;
mod duplicates;
mod gate;
mod quota;
mod releases;
mod renewer;
mod shares;
mod timed_store;

pub(crate) use drain::{Drain, OpenWork};
pub(crate) use duplicates::{Duplicates, Role, SharedAnswer, SharedMemory};
pub(crate) use gate::{ClaimEnd, Passage};
pub(crate) use quota::{Allowance, Quota, Reservation};
pub(crate) use releases::{NoTakeover, Releases};
pub(crate) use renewer::{Leaseholder, Renewal, Renewer};
pub(crate) use shares::{RECORD_OVERHEAD, Shares};
pub(crate) use timed_store::{Calls, TimedStore};
