//! A slow `POST /v1/customers` under the `stripe` profile, for Stripe's own SDKs to call.
//! `tests/stripe/run` drives it.

use std::{
    error::Error,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use axum::{Json, Router, routing::post};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tower_idempotency::{IdempotencyLayer, MemoryStore, Profile, Workspace};

static CREATED: AtomicU64 = AtomicU64::new(0);

async fn create() -> Json<Value> {
    let number = CREATED.fetch_add(1, SeqCst) + 1;
    tokio::time::sleep(Duration::from_secs(3)).await;
    Json(json!({ "object": "customer", "id": format!("cus_{number}") }))
}

async fn list() -> Json<Value> {
    let customer = |number| json!({ "object": "customer", "id": format!("cus_{number}") });
    let data: Vec<_> = (1..=CREATED.load(SeqCst)).map(customer).collect();
    Json(json!({ "object": "list", "data": data, "has_more": false }))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let layer = IdempotencyLayer::builder(MemoryStore::new(), Workspace::credentials())
        .profile(Profile::stripe())
        .build()?;
    let app = Router::new().route("/v1/customers", post(create).get(list)).layer(layer);

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("Listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}
