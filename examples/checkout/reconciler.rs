//! Finishes the checkouts whose callers never returned. Every instance can run one, since only one
//! attempt at a time gets a record.

use std::convert::Infallible;

use axum::response::IntoResponse;
use tower_idempotency::{IdempotencyLayer, IdempotencyStore, Reconciler};

use super::{
    handler::{By, Shop, checkout},
    probe::Probe,
};

pub(crate) fn build<St: IdempotencyStore>(
    layer: &IdempotencyLayer<St>,
    shop: Shop,
) -> Reconciler<IdempotencyLayer<St>> {
    let finish = move |attempt, input| {
        let shop = shop.clone();
        async move {
            let probe = Probe::of_reconciler(&attempt, &shop.books);
            let response = checkout(&shop, &attempt, input, By::Reconciler, &probe).await;
            Ok::<_, Infallible>(probe.end(response.into_response()))
        }
    };
    // `checkout` asks the gateway about an SMS that was cut off, so that needs no person.
    layer.reconciler().on("POST /checkout", finish).resume_unknown_step("sms")
}
