//! Recipes that are too long for the manual. Each file stands alone.
//!
//! ```sh
//! cargo test --example recipes
//! ```

mod accepted;
mod agentic_commerce;
mod fan_out;
mod fresh_keys;
mod json_rpc;
mod key_status;
mod streams;

use std::time::Duration;

use axum::{Router, routing::post};
use tower_idempotency::{IdempotencyLayer, MemoryStore, Runner, Workspace};

const MONTH: Duration = Duration::from_secs(30 * 86_400);

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let store = MemoryStore::new();
    let builder = || IdempotencyLayer::builder(store.clone(), Workspace::named("demo"));
    let orders = Router::new().route("/orders", post(async || "ordered\n"));
    let tools = Router::new().route("/rpc", post(json_rpc::answer));
    let sessions = Router::new().route("/checkout_sessions", post(async || "{}\n"));
    let campaigns = fan_out::route(Runner::new(store.clone()));
    let exports = accepted::route(store.clone(), async |_key, report| {
        println!("uploading {report}");
        Ok(())
    })?;
    let app = (orders.layer(fresh_keys::only(builder()).build()?))
        .merge(
            key_status::route(store.clone())
                .layer(axum::Extension(key_status::Account("demo".into()))),
        )
        .merge(sessions.layer(agentic_commerce::rules(builder()).build()?))
        .merge(campaigns.layer(builder().track_unfinished(MONTH).build()?))
        .merge(exports.merge(streams::route()).layer(builder().build()?))
        .merge(json_rpc::protect(tools, builder())?);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    println!("Listening on {}", listener.local_addr()?);
    println!("POST /orders, /rpc, /campaigns, /exports, /completions or /checkout_sessions");
    println!("GET /keys/KEY");
    Ok(axum::serve(listener, app).await?)
}

/// Sends a request, and returns its status and body.
#[cfg(test)]
async fn send(app: &Router, request: http::request::Builder, body: impl ToString) -> (u16, String) {
    use tower::ServiceExt;
    let request =
        request.header("content-type", "application/json").body(body.to_string()).unwrap();
    let response = app.clone().oneshot(request).await.unwrap();
    let status = response.status().as_u16();
    let body = axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap();
    (status, String::from_utf8(body.into()).unwrap())
}
