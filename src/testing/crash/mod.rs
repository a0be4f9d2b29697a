//! The crash test. Each file imports only from those below it.
//!
//! | File | Job |
//! |---|---|
//! | `search` | is the public [`CrashTest`], which chooses the histories |
//! | `history` | plays one history: the caller, and what each fault does |
//! | `report` | puts the result in words |
//! | `instance` | runs the user's service on a runtime that can be stopped |
//! | `answer` | reads a response as a client does |
//! | `store` | is the store that the instances share |
//! | `world` | is what the user's code calls |
//! | `stage` | holds all that has happened, and says where a fault strikes |

mod answer;
mod history;
mod instance;
mod report;
mod search;
mod stage;
mod store;
mod world;

pub use report::{CrashFailure, CrashReport};
pub use search::CrashTest;
pub use world::{EffectError, World};
