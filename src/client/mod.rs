//! The caller's half: one key for each logical call, and retries that are safe because of it.
//!
//! [`RetryLayer`] does both, and [`KeyLayer`] only the first. They wrap a service of
//! `http::Request`, such as hyper-util's client, or, with the `reqwest` feature, a
//! `reqwest::Client`. The `reqwest-middleware` feature makes [`RetryLayer`] a middleware of that
//! crate, and the `tonic` feature adds `RetryLayer::grpc` for a channel.
//!
//! ```
//! use tower::{Layer, ServiceExt};
//! use tower_idempotency::client::{CallInfo, RetryLayer};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let transport = axum::Router::new().fallback(async || "charged");
//! let client = RetryLayer::new().layer(transport);
//!
//! let request = http::Request::post("/charges").body("amount=5".to_owned())?;
//! let response = client.oneshot(request).await?;
//!
//! let call = response.extensions().get::<CallInfo>().unwrap();
//! assert_eq!((call.key().unwrap().len(), call.attempts(), call.is_replay()), (36, 1, false));
//! # Ok(()) }
//! ```
//!
//! # Caveats
//!
//! - **A key stands for one business operation.** An automatic key lives only as long as the call.
//!   To survive your own crash, set the header yourself: [derive](derive_key) the key from ids, or
//!   [make one](random_key) and store it before sending.
//! - **The server must honour the key.** A retried POST runs twice on one that ignores it.
//! - **A failed call may have taken effect.** Ask [`CallInfo::may_have_taken_effect`] before you
//!   take a 401 or a 429 for a refusal.
//! - **Follow redirects outside these layers, if you can.** A POST that reqwest turned into a GET
//!   is not sent again, but that cannot always be told if its body is empty or other middleware
//!   is in between.
//! - **Retries and timeouts end with the response's head**, but for reqwest's
//!   [small bodies](RetryLayer#bodies-that-are-cut-off). If a body then breaks, send the request again
//!   with [`CallInfo::key`], within the server's 24 hours.

mod attempts;
mod builder;
mod call;
mod cause;
#[cfg(feature = "tonic")]
mod grpc;
mod head;
mod key;
mod message;
#[cfg(feature = "reqwest-middleware")]
mod middleware;
mod policy;
#[cfg(feature = "reqwest")]
mod read_ahead;
#[cfg(feature = "reqwest")]
mod redirect;
#[cfg(feature = "reqwest")]
mod reqwest;
mod retry;

pub use builder::RetryLayerBuilder;
pub use call::{CallError, CallErrorKind, CallFuture, CallInfo};
#[cfg(feature = "tonic")]
pub use grpc::{GrpcFuture, GrpcRetry, GrpcRetryLayer};
pub use key::{KeyLayer, Keyed, derive_key, random_key};
pub use policy::{AttemptResult, Backoff};
pub use retry::{Retry, RetryLayer};
