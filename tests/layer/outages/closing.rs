//! A runtime that closes while the memory store outlives it.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll},
};

use http::{Request, Response};
use tokio::{runtime::Builder, time::sleep};
use tower::{Layer, Service, ServiceExt};

use crate::support::*;

/// Fails its first request after a second, and is never ready after that.
#[derive(Clone, Default)]
struct Seizing(Arc<AtomicBool>);

impl<B> Service<Request<B>> for Seizing {
    type Response = Response<String>;
    type Error = Infallible;
    type Future = futures_util::future::BoxFuture<'static, Result<Response<String>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        if self.0.load(SeqCst) { Poll::Pending } else { Poll::Ready(Ok(())) }
    }

    fn call(&mut self, _: Request<B>) -> Self::Future {
        let is_seized = self.0.clone();
        Box::pin(async move {
            sleep(SECOND).await;
            is_seized.store(true, SeqCst);
            Ok(Response::builder().status(500).body(String::new()).unwrap())
        })
    }
}

#[test]
fn a_granted_duplicate_whose_service_never_got_ready_leaves_its_key_free() {
    let runtime =
        || Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let layer = builder().wait_for_in_flight(10 * SECOND).build().unwrap();
    let service = layer.layer(Seizing::default());
    runtime().block_on(async {
        let first = tokio::spawn(service.clone().oneshot(post("k")));
        tokio::spawn(service.oneshot(post("k")));
        assert_eq!(first.await.unwrap().unwrap().status(), 500);
        sleep(SECOND).await;
        assert_eq!(layer.store().len(), 1, "the duplicate holds the claim");
    });
    runtime().block_on(App::counting(layer).send(post("k"))).is("200 run 1");
}
