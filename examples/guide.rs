//! The shop that `docs/guide.md` builds.
//!
//! ```sh
//! IDEMPOTENCY_STORE=memory cargo run --example guide
//! ```

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use axum::{Router, http::StatusCode, response::Result, routing::post};
use axum::{extract::FromRequestParts, http::request::Parts};
use tower_idempotency::{Attempt, BoxStore, IdempotencyLayer, Workspace};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::var("IDEMPOTENCY_STORE").map_err(|_| "set IDEMPOTENCY_STORE")?;
    let store = BoxStore::connect(&url).await?;
    let workspace = Workspace::extractor((), |account: Account| account.0);
    let layer = IdempotencyLayer::new(store, workspace);
    let app = Router::new().route("/orders", post(order)).layer(layer.clone());
    let timeout = Duration::from_secs(30);
    let app = app
        .layer(tower::limit::GlobalConcurrencyLimitLayer::new(100))
        .layer(layer.shield())
        .layer(tower_http::timeout::TimeoutLayer::with_status_code(
            StatusCode::GATEWAY_TIMEOUT,
            timeout,
        ));

    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    let stop = async move {
        tokio::select! { _ = terminate.recv() => {}, _ = tokio::signal::ctrl_c() => {} }
    };
    axum::serve(listener, app).with_graceful_shutdown(stop).await?;
    layer.drain().await;
    Ok(())
}

async fn order(_: Account, attempt: Attempt) -> Result<String> {
    let charge = attempt.step_once("charge", charge_card).await?;
    attempt.step("receipt", send_receipt).await?;
    Ok(charge)
}

/// The mail service sends once for each key. It fails while there is a file named `mail-down`.
async fn send_receipt(_key: String) -> Result<(), StatusCode> {
    if std::path::Path::new("mail-down").exists() { Err(StatusCode::BAD_GATEWAY) } else { Ok(()) }
}

/// Stands in for a slow payment provider.
async fn charge_card() -> Result<String, StatusCode> {
    static CHARGES: AtomicU32 = AtomicU32::new(1);
    tokio::time::sleep(Duration::from_secs(5)).await;
    Ok(format!("charge {}", CHARGES.fetch_add(1, Ordering::Relaxed)))
}

struct Account(&'static str);

impl<S: Sync> FromRequestParts<S> for Account {
    type Rejection = StatusCode;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        match head.headers.get("authorization").map(|token| token.as_bytes()) {
            Some(b"Bearer alice-1" | b"Bearer alice-2") => Ok(Self("alice")),
            Some(b"Bearer bob-1") => Ok(Self("bob")),
            _ => Err(StatusCode::UNAUTHORIZED),
        }
    }
}
