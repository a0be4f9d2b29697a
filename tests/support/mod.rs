//! What the test binaries share. Each uses only a part.
#![allow(dead_code, unused_imports)]

mod app;
mod bug;
mod faulty;
mod model;
mod reply;
pub(crate) mod shop;
mod socket;
#[cfg(feature = "metrics")]
mod telemetry;

use std::time::Duration;

pub(crate) use app::{App, Gate, builder, layer, post, request, stream};
pub(crate) use bug::Bug;
pub(crate) use faulty::{Call, Fault, Faulty};
use futures_util::FutureExt;
pub(crate) use model::ModelStore;
pub(crate) use reply::Reply;
pub(crate) use socket::{Connection, PROTOCOLS, Protocol, Server, send_to};
#[cfg(feature = "metrics")]
pub(crate) use telemetry::Telemetry;

pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const DAY: Duration = Duration::from_secs(86_400);
pub(crate) const MONTH: Duration = Duration::from_secs(30 * 86_400);

/// Waits for something that happens in another task or process. The bound only ends a hang.
pub(crate) async fn eventually<T, F: Future<Output = Option<T>>>(
    what: &str,
    probe: impl Fn() -> F,
) -> T {
    let deadline = tokio::time::Instant::now() + 90 * SECOND;
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(tokio::time::Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Sends a request again for as long as the layer says that a retry can help.
pub(crate) async fn settled<F: Future<Output = Reply>>(send: impl Fn() -> F) -> Reply {
    let probe = || send().map(|reply| Some(reply).filter(|reply| !reply.should_retry()));
    eventually("a final answer", probe).await
}
