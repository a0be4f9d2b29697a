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

pub(crate) async fn handle(
    State(shop): State<Shop>,
    Extension(probe): Extension<Probe>,
    attempt: Attempt,
    Json(purchase): Json<Purchase>,
) -> Result<Response> {
    Books::check_cart(&purchase.cart)?;
    checkout(&shop, &attempt, Some(purchase), &probe).await
}

/// The handler and the reconciler both run this. The reconciler has no `request`.
pub(crate) async fn checkout(
    shop @ Shop { books, orders, .. }: &Shop,
    attempt: &Attempt,
    request: Option<Purchase>,
    probe: &Probe,
) -> Result<Response> {
    let is_reconciler = request.is_none();
    let Purchase { cart, cents } = match request {
        Some(purchase) if !shop.has_reconciler => purchase,
        // The layer stores no request, so the first step saves it.
        request => {
            let admit = admit(shop, request, probe);
            attempt.step("input", async |_| admit.await.map_err(Err::<(), _>)).await?
        }
    };

    // The provider honours keys, so a charge that was cut off is safe to send again.
    probe.at("before-charge").await?;
    let charge = attempt.step("charge", |key| books.charge(key, &cart, cents, probe)).await?;
    let Some(charge) = charge else {
        return Ok((StatusCode::PAYMENT_REQUIRED, Recording::Keep, "declined").into_response());
    };

    probe.at("before-order").await?;
    let order = match orders.step(attempt, Intent::Write, &cart, &charge, probe).await {
        Err(StepError::Failed(_)) if is_reconciler && attempt.number() >= LAST_TRY => {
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
        Err(error) if is_reconciler && error.is_outcome_unknown() => {
            attempt.supply_step("sms", books.find_sms(&cart, probe).await?).await?
        }
        sms => sms?,
    };

    probe.at("before-response").await?;
    Ok(receipt(&charge, &order, sms))
}

/// A finished record expires, and its key is then new. A caller who returns as late as that is
/// answered from the shop's own data, and nothing runs again.
async fn admit(shop: &Shop, request: Option<Purchase>, probe: &Probe) -> Result<Purchase> {
    probe.at("input-begun").await?;
    // The reconciler resumes only records that have this step.
    let purchase = request.ok_or(StatusCode::INTERNAL_SERVER_ERROR)?;
    if let Some((refund, charge)) = shop.books.find("refunds", &purchase.cart).await? {
        return Err(refunded(&charge, &refund).into());
    }
    if let Some((order, charge)) = shop.orders.find(&purchase.cart).await? {
        let sms = shop.books.find("sms", &purchase.cart).await?;
        return Err(receipt(&charge, &order, sms.map(|(id, _)| id)).into());
    }
    Ok(purchase)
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
