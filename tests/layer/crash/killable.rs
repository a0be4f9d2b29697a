//! Three bugs that are also put to real kills, in `servers/crash_test.rs`.

use std::sync::Arc;

use axum::{
    Router,
    http::StatusCode,
    routing::{MethodRouter, post},
};
use futures_util::future::BoxFuture;
use tower_idempotency::{Attempt, BoxStore, IdempotencyLayer, Workspace};

/// Calls the provider, with a key or without.
pub(crate) type Provider =
    Arc<dyn Fn(Option<String>) -> BoxFuture<'static, Result<(), StatusCode>> + Send + Sync>;

pub(crate) const BUGS: [&str; 3] = ["no attempt", "plain step", "fresh key"];

pub(crate) fn app(store: BoxStore, provider: Provider, bug: &str, is_sound: bool) -> Router {
    let handler: MethodRouter = match (bug, is_sound) {
        ("no attempt", false) => post(async move || provider(None).await),
        ("plain step", false) => {
            post(async move |attempt: Attempt| attempt.step("call", |_| provider(None)).await)
        }
        ("fresh key", false) => post(async move |attempt: Attempt| {
            attempt.step("call", |_| provider(Some(fastrand::u64(..).to_string()))).await
        }),
        ("fresh key", true) => post(async move |attempt: Attempt| {
            attempt.step("call", |key| provider(Some(key))).await
        }),
        _ => post(async move |attempt: Attempt| attempt.step_once("call", || provider(None)).await),
    };
    let layer = IdempotencyLayer::builder(store, Workspace::single());
    let layer = layer.lease(std::time::Duration::from_secs(3)).build().unwrap();
    Router::new().route("/", handler).layer(layer)
}
