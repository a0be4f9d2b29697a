//! A claim's life, whatever protocol asked for it.
//!
//! The engine's host, the layer or the runner, makes a [`Detachable`] future, asks [`admit`] for a
//! [`Run`], does its work in it, and ends it. Each part imports only from those below it.
//!
//! | Part | Job |
//! |---|---|
//! | `admit` | claims a key, or finds the replay or the refusal that its request gets |
//! | `run` | calls the handler, and sees to the claim's last write |
//! | `attempt` | the handler's view of its run: its state, its effects and its steps |
//! | `detach` | keeps work going after its caller has left |
//! | `host` | the [`Engine`], which holds the settings and the shared parts |
//! | `shared` | what all requests of one engine share: the store, the gate, renewals, the drain |
//! | `types` | plain values and pure functions, among them the verdict |

mod admit;
mod attempt;
mod detach;
mod host;
mod run;
mod shared;
mod types;

pub(crate) use admit::{Admission, admit, resumable, resume};
pub use attempt::Attempt;
pub(crate) use attempt::{
    KeyBytes, MAX_STEP_NAME_BYTES, MAX_STEP_VALUE_BYTES, MAX_STEPS, OpenStep, Provenance,
};
pub(crate) use detach::{Caller, Detachable};
pub(crate) use host::{Engine, Host};
pub(crate) use run::Run;
pub(crate) use shared::{Allowance, Quota, Reservation, SharedMemory};
#[cfg(feature = "testing")]
pub(crate) use types::observer;
pub(crate) use types::{
    Exit, Facts, Identity, Misuse, Refusal, Settings, StepRefusal, Verdict, WorkspaceTag, decide,
    telemetry::{self, Loss},
};
pub use types::{OnFailure, OnLapse, OnMismatch, OnStoreError, telemetry::Outcome};
