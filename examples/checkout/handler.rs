//! The checkout. Each `probe.at` only names a point at which a demonstration can cut it off.

use axum::{
    Extension, Json,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response, Result},
};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tower_idempotency::{Attempt, Recording, StepError};

use super::{
    books::Books,
    orders::{Intent, Orders},
    probe::Probe,
};

/// From this attempt on, the reconciler gives up an order that fails.
const LAST_TRY: u32 = 3;

#[derive(Clone)]
pub(crate) struct Shop {
    pub(crate) books: Books,
    pub(crate) orders: Orders,
    pub(crate) has_reconciler: bool,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Purchase {
    cart: String,
    cents: u32,
}

/// What a record's first attempt saves: a purchase to make, or how its cart has ended already.
#[derive(Deserialize, Serialize)]
#[serde(untagged)]
pub(crate) enum Input {
    New(Purchase),
    Refunded { charge: String, refund: String },
    Ordered { charge: String, order: String, sms: Option<String> },
}

/// Only the reconciler gives up an order, or does without its SMS.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum By {
    Caller,
    Reconciler,
}

pub(crate) async fn handle(
    State(shop): State<Shop>,
    Extension(probe): Extension<Probe>,
    attempt: Attempt,
    Json(purchase): Json<Purchase>,
) -> Result<Response> {
    Books::check_cart(&purchase.cart)?;
    let input = if shop.has_reconciler {
        if attempt.number() == 1 {
            probe.at("input-begun").await?;
        }
        // The layer stores no request, so the first step saves it.
        attempt.input(look_up(&shop, purchase).await?).await?
    } else {
        Input::New(purchase)
    };
    checkout(&shop, &attempt, input, By::Caller, &probe).await
}

/// The handler and the reconciler both run this.
pub(crate) async fn checkout(
    Shop { books, orders, .. }: &Shop,
    attempt: &Attempt,
    input: Input,
    by: By,
    probe: &Probe,
) -> Result<Response> {
    let Purchase { cart, cents } = match input {
        Input::New(purchase) => purchase,
        Input::Refunded { charge, refund } => return Ok(refunded(&charge, &refund)),
        Input::Ordered { charge, order, sms } => return Ok(receipt(&charge, &order, sms)),
    };

    // The provider honours keys, so a charge that was cut off is safe to send again.
    probe.at("before-charge").await?;
    let charge = attempt.step("charge", |key| books.charge(key, &cart, cents, probe)).await?;
    let Some(charge) = charge else {
        return Ok((StatusCode::PAYMENT_REQUIRED, Recording::Keep, "declined").into_response());
    };

    probe.at("before-order").await?;
    let order = match orders.step(attempt, Intent::Write, &cart, &charge, probe).await {
        // A step that failed may have succeeded. So this voids the order, or finds it written.
        Err(StepError::Failed(_)) if by == By::Reconciler && attempt.number() >= LAST_TRY => {
            orders.step(attempt, Intent::GiveUp, &cart, &charge, probe).await?
        }
        order => order?,
    };
    // The decision to give up is saved as that step's value before any money moves. So every later
    // attempt comes here too, even if the order could now be written.
    let Some(order) = order else {
        probe.at("before-refund").await?;
        let refund = attempt.step("refund", |key| books.refund(key, &cart, &charge, probe)).await?;
        return Ok(refunded(&charge, &refund));
    };

    // The gateway takes no key. If this is cut off, retries get 412 and nothing is sent again.
    probe.at("before-sms").await?;
    let send = async || books.send_sms(&cart, &order, probe).await.map(Some);
    let sms = match attempt.step_once("sms", send).await {
        // An SMS that is not found may yet come from a paused attempt, so the order does without.
        Err(error) if by == By::Reconciler && error.is_outcome_unknown() => {
            attempt.supply_step("sms", books.find_sms(&cart, probe).await?).await?
        }
        sms => sms?,
    };

    probe.at("before-response").await?;
    Ok(receipt(&charge, &order, sms))
}

/// A finished record expires, and its key is then new. A caller who returns as late as that is
/// answered from the shop's own data, and nothing runs again.
///
/// Only what [`Attempt::input`] returns counts. A retry, or an attempt that was overtaken, may find
/// here an order that is only half done.
async fn look_up(shop: &Shop, purchase: Purchase) -> Result<Input, StatusCode> {
    if let Some((refund, charge)) = shop.books.find("refunds", &purchase.cart).await? {
        return Ok(Input::Refunded { charge, refund });
    }
    if let Some((order, charge)) = shop.orders.find(&purchase.cart).await? {
        let sms = shop.books.find("sms", &purchase.cart).await?.map(|(id, _)| id);
        return Ok(Input::Ordered { charge, order, sms });
    }
    Ok(Input::New(purchase))
}

/// `sms` is `None` if the gateway has not confirmed one.
fn receipt(charge: &str, order: &str, sms: Option<String>) -> Response {
    let body = json!({ "charge": charge, "order": order, "sms": sms });
    (StatusCode::CREATED, Json(body)).into_response()
}

fn refunded(charge: &str, refund: &str) -> Response {
    let body = json!({ "error": "the order cannot be filled", "charge": charge, "refund": refund });
    (StatusCode::UNPROCESSABLE_ENTITY, Recording::Keep, Json(body)).into_response()
}
