//! Finishes lapsed records without their callers. Each file imports only from those below it.
//!
//! | File | Job |
//! |---|---|
//! | `builder` | is the public [`Reconciler`], for a layer and for a runner |
//! | `rounds` | scans the store, and works off what is due |
//! | `turn` | lets one instance at a time make a long scan |
//! | `census` | counts the unfinished records, for the gauges |
//! | `backlog` | shares the places among workspaces |
//! | `triage` | decides from a record what to do with it |
//! | `operation` | calls the user's closure as an attempt |

mod backlog;
mod builder;
mod census;
mod operation;
mod rounds;
mod triage;
mod turn;

pub use builder::Reconciler;
pub use rounds::Round;
