//! One layer makes an axum router safe to retry: `cargo run --example axum`.

use std::sync::atomic::{AtomicU64, Ordering};

use axum::{Json, Router, http::StatusCode, routing::post};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tower_idempotency::{IdempotencyLayer, MemoryStore, Workspace};

async fn create_charge() -> (StatusCode, Json<Value>) {
    static CHARGES: AtomicU64 = AtomicU64::new(1);
    (StatusCode::CREATED, Json(json!({ "charge": CHARGES.fetch_add(1, Ordering::Relaxed) })))
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    // Right for static API keys. Where tokens rotate, use `Workspace::extension`.
    let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::credentials());
    let app = Router::new().route("/charges", post(create_charge)).layer(layer.clone());

    let listener = TcpListener::bind("127.0.0.1:3000").await?;
    println!("Run this twice:");
    println!("curl -iX POST 127.0.0.1:3000/charges -H 'X-Api-Key: acme' -H 'Idempotency-Key: 1'");
    axum::serve(listener, app)
        .with_graceful_shutdown(async { _ = tokio::signal::ctrl_c().await })
        .await?;
    layer.drain().await;
    Ok(())
}
