//! Safe retries on hyper-util's client. Start `cargo run --example messages`, then:
//! `cargo run --example client_hyper --features client`.

use std::{error::Error, time::Duration};

use http::Request;
use http_body_util::BodyExt;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::{Layer, ServiceExt};
use tower_idempotency::{
    RequestBody,
    client::{CallInfo, RetryLayer},
};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let retries = RetryLayer::builder()
        .attempt_timeout(Duration::from_secs(1))
        .on_attempt(|call| println!("attempt {} with key {:?}", call.attempts(), call.key()))
        .build()?;
    let http: Client<_, RequestBody<String>> = Client::builder(TokioExecutor::new()).build_http();
    let client = retries.layer(http);

    // This number takes two seconds, so the first attempt times out.
    let request = Request::post("http://127.0.0.1:3000/v1/messages")
        .header("authorization", "Bearer acme")
        .header("content-type", "application/json")
        .body(r#"{"to":"+15005550408","text":"Hello"}"#.to_owned())?;
    let (head, body) = client.oneshot(request).await?.into_parts();

    let is_replay = head.extensions.get().is_some_and(CallInfo::is_replay);
    let body = body.collect().await?.to_bytes();
    println!("{} (replay: {is_replay}) {}", head.status, String::from_utf8_lossy(&body));
    Ok(())
}
