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
//!
//! # What keeps the promise
//!
//! **A `Run` always ends.** Its state is one enum in `run/guard`. If an early return, a panic or a
//! cancellation drops the `Run`, the state says what a task must still write:
//!
//! | State | Means | If it is dropped here |
//! |---|---|---|
//! | `Granted` | the handler has not been called | the claim is released |
//! | `Working` | the handler is running | the claim lapses |
//! | `Recording` | the result uses up the key, and is being read | a marker is stored, so retries get 410 |
//! | `Writing` | the last write is known, but the store has not answered | that write is retried |
//! | `Ended` | the store has answered | nothing |
//! | `HandedOver` | another `Run` value carries on | nothing |
//!
//! **Work under a claim outlives its caller.** `Detachable` polls a future inline, and moves it to a task
//! if it is dropped after a claim was sent. `admit` needs a `Caller`, and only a `Detachable` makes one,
//! so code that forgets this does not compile. The shield is a second `Detachable`, further out.
//!
//! **An attempt has one state.** Its lease, its mark, its commit and its steps are enums under one lock, in
//! `attempt/state`. So a task that marks an effect as the run ends cannot slip past the verdict.
//!
//! **One gate refuses claims.** `shared/gate` is a state machine that hears how every store call ends.
//! It sheds load, and bounds the unanswered claims that `shared/releases` must hold.
//!
//! **Everything stored passes the cipher.** A response is encrypted in `run/last_write`, or in
//! `transaction/commit` for a handler's own commit. Steps are encrypted in `attempt/step_writes`, or in
//! `attempt/step` for a transaction. `admit` decrypts both before a handler can start.
//!
//! **Batching keeps the order.** `store/sql/batch` is the queue under the two SQL stores, which each
//! supply a `Sink` that sends a batch. A call waits while another with its id is
//! under way, so a release stays behind the claim that it undoes. On Redis the two share a connection.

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
