//! A keyed request's way from its claim to its record.

mod admit;
mod attempt;
mod body;
mod capture;
mod detach;
mod filter;
mod lease;
mod pipe;
mod policy;
mod replay;
mod run;
mod serve;
mod telemetry;
mod tracker;
#[cfg(feature = "postgres")]
mod transaction;

use std::{pin::pin, sync::Arc, time::Duration};

pub use attempt::Attempt;
pub use body::ResponseBody;
pub(crate) use detach::Work;
pub(crate) use filter::{HeaderFilter, is_framing};
use futures_util::future::poll_immediate;
use http::Response;
use http_body::Body;
pub(crate) use lease::Renewer;
pub use policy::Recording;
pub(crate) use policy::{RecordPolicy, StatusFn};
pub(crate) use serve::serve;
pub(crate) use tracker::Tracker;
#[cfg(feature = "postgres")]
pub use transaction::CommitError;

use crate::{
    profile::{OnMismatch, OnStoreError, Rejection, Renderer},
    request::Reader,
    store::{RecordId, StoreError, StoreErrorKind, Terms},
};

/// How a keyed request was served. It is in the response's extensions. Look for a [`Rejection`]
/// there first: a refused request has no outcome, unless it was refused further in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// The handler ran under a claim.
    Executed,
    /// The response came from the store.
    Replayed,
    /// The handler ran without a claim, under [`OnStoreError::RunUnprotected`].
    Unprotected,
}

/// All that a layer and its clones share. It is aligned away from its reference count, which every
/// request writes to.
#[repr(align(128))]
pub(crate) struct Engine<St> {
    /// Tells a clone of this layer from another layer.
    pub(crate) id: u64,
    pub(crate) store: St,
    pub(crate) reader: Reader,
    pub(crate) renderer: Renderer,
    pub(crate) policy: Arc<RecordPolicy>,
    pub(crate) on_mismatch: OnMismatch,
    pub(crate) on_store_error: OnStoreError,
    pub(crate) terms: Terms,
    pub(crate) timing: Timing,
    pub(crate) tracker: Arc<Tracker>,
    pub(crate) renewer: Renewer,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub(crate) ttl: Duration,
    pub(crate) lease: Duration,
    pub(crate) store_timeout: Duration,
    pub(crate) detached_deadline: Duration,
    pub(crate) in_flight_wait: Duration,
}

impl<St> Engine<St> {
    pub(crate) fn reject<B: Body>(
        &self,
        id: Option<&RecordId>,
        rejection: Rejection,
        is_grpc: bool,
    ) -> Response<ResponseBody<B>> {
        telemetry::rejection(id, &rejection);
        self.renderer.reject(rejection, is_grpc).map(|body| ResponseBody::whole(body, None))
    }

    /// Makes a store call under the timeout. One that answers at once costs no timer.
    async fn call_store<T, F>(
        &self,
        name: &'static str,
        id: &RecordId,
        call: impl FnOnce() -> F,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        let stopwatch = telemetry::Stopwatch::start();
        let mut call = pin!(call());
        let result = match poll_immediate(call.as_mut()).await {
            Some(result) => result,
            None => Box::pin(within(self.timing.store_timeout, call)).await,
        };
        stopwatch.stop(name);
        result.inspect_err(|error| telemetry::store_error(id, name, error))
    }
}

async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    let late =
        |_| StoreError::new(StoreErrorKind::Unavailable, format!("no answer within {limit:?}"));
    tokio::time::timeout(limit, call).await.map_err(late)?
}

/// Pauses that double up to a ceiling, jittered so that those who wait do not move in step.
struct Backoff {
    next: Duration,
    ceiling: Duration,
}

impl Backoff {
    fn up_to(ceiling: Duration) -> Self {
        Self { next: ceiling.min(Duration::from_millis(10)), ceiling }
    }

    fn pause(&mut self) -> Duration {
        let pause = self.next.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.next = self.ceiling.min(self.next * 2);
        pause
    }
}
