//! The crash test for users' handlers.

mod checkout;
mod everyday;
mod killable;
mod manual;
mod payout;
mod planted;
mod services;

use axum::{Router, extract::Request, handler::Handler};
use tower_idempotency::{
    BoxStore, IdempotencyLayer, IdempotencyLayerBuilder, Workspace,
    testing::{CrashFailure, CrashReport, World},
};

fn request() -> Request {
    crate::support::post("k")
}

type Builder = IdempotencyLayerBuilder<BoxStore>;

/// A service with one handler, which gets the world as its state.
fn serve<T: 'static>(
    world: World,
    settings: impl FnOnce(Builder) -> Builder,
    handler: impl Handler<T, World>,
) -> Router {
    let layer = settings(IdempotencyLayer::builder(world.store(), Workspace::single()));
    Router::new().fallback(handler).layer(layer.build().unwrap()).with_state(world)
}

#[track_caller]
fn assert_fails(result: Result<CrashReport, CrashFailure>, words: &[&str]) {
    let message = result.expect_err("the crash test has missed a bug").to_string();
    println!("{message}");
    for word in words {
        assert!(message.contains(word), "{word:?} is not in:\n{message}");
    }
}
