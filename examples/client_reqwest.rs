//! Safe retries on reqwest. Start `cargo run --example messages`, then run this twice:
//! `cargo run --example client_reqwest --features reqwest`.

use std::error::Error;

use tower::{Layer, ServiceExt};
use tower_idempotency::client::{CallInfo, RetryLayer, derive_key};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let http = reqwest::Client::new();
    let client = RetryLayer::new().layer(http.clone());

    // A key made from the operation's ids is the same after this program restarts.
    let request = http
        .post("http://127.0.0.1:3000/v1/messages")
        .bearer_auth("acme")
        .header("idempotency-key", derive_key(["order-1", "confirmation"]))
        .header("content-type", "application/json")
        .body(r#"{"to":"+15005550006","text":"Your order is on its way"}"#)
        .build()?;
    let response = client.oneshot(request).await?;

    let is_replay = response.extensions().get().is_some_and(CallInfo::is_replay);
    println!("{} (replay: {is_replay}) {}", response.status(), response.text().await?);
    Ok(())
}
