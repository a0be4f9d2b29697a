//! How long a crash test takes, in the profile in which users run theirs:
//!
//! ```sh
//! cargo bench --profile dev --bench crash_test --features testing
//! ```

use std::time::Instant;

use axum::{Router, body::Body, http::Request, response::Result, routing::post};
use tower_idempotency::{
    Attempt, IdempotencyLayer, Workspace,
    testing::{CrashTest, World},
};

/// The last step is a `step_once`, and the others have keyed effects.
fn app(world: World, steps: usize) -> Router {
    let layer = IdempotencyLayer::new(world.store(), Workspace::single());
    let handler = async move |attempt: Attempt| -> Result<()> {
        for name in (1..steps).map(|index| format!("step-{index}")) {
            attempt.step(&name, |key| world.keyed_effect(&name, key)).await?;
        }
        Ok(attempt.step_once("sms", || world.effect("sms")).await?)
    };
    Router::new().route("/", post(handler)).layer(layer)
}

#[tokio::main]
async fn main() {
    let request = || Request::post("/").header("idempotency-key", "k").body(Body::empty()).unwrap();
    for steps in [1, 5, 50] {
        let started = Instant::now();
        let report = CrashTest::new(|world| app(world, steps)).run(request).await.unwrap();
        println!("{steps} steps, {:.2?}: {report}", started.elapsed());
    }
}
