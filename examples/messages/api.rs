//! The handlers, and the simulated provider behind them. Nothing here has to know about retries.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use axum::{
    Extension, Json,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::json;
use tower_idempotency::Attempt;

use crate::guards::{Account, Draft, Recipients, error};

pub(crate) const FAILING_NUMBER: &str = "+15005550502";
pub(crate) const SLOW_NUMBER: &str = "+15005550408";

/// What this process has really sent.
#[derive(Clone, Default)]
pub(crate) struct Outbox(Arc<Mutex<HashMap<Account, Vec<Message>>>>);

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Message {
    id: String,
    status: &'static str,
    queued_at: String,
    to: String,
    text: String,
}

pub(crate) async fn send(
    State(outbox): State<Outbox>,
    Extension(account): Extension<Account>,
    Extension(draft): Extension<Draft>,
    attempt: Option<Attempt>,
) -> Response {
    let numbers = draft.to.numbers();
    let attempt = attempt.map_or(1, |attempt| attempt.number());
    println!("Sending to {} (attempt {attempt})", numbers.join(", "));

    let (failed, reached): (Vec<_>, Vec<_>) = numbers.iter().partition(|to| *to == FAILING_NUMBER);
    let results: Vec<_> =
        reached.into_iter().map(|to| outbox.send(&account, to, &draft.text)).collect();
    if numbers.iter().any(|to| to == SLOW_NUMBER) {
        tokio::time::sleep(Duration::from_secs(2)).await;
    }

    let failure = "The provider refused the message.";
    let body = match (&draft.to, results.first()) {
        (_, None) => return error(StatusCode::BAD_GATEWAY, "PROVIDER_ERROR", failure),
        (Recipients::One(_), Some(message)) => json!(message),
        // A partial success is a 2xx, so that a retry sends to nobody again.
        (Recipients::Many(_), Some(first)) => {
            let errors = failed.iter().map(|to| json!({ "to": to, "message": failure }));
            json!({
                "id": new_id("batch"),
                "status": first.status,
                "queuedAt": first.queued_at,
                "results": results,
                "errors": errors.collect::<Vec<_>>(),
            })
        }
    };
    (StatusCode::ACCEPTED, Json(body)).into_response()
}

pub(crate) async fn list(
    State(outbox): State<Outbox>,
    Extension(account): Extension<Account>,
) -> Json<Vec<Message>> {
    let sent = outbox.0.lock().unwrap_or_else(PoisonError::into_inner);
    Json(sent.get(&account).cloned().unwrap_or_default())
}

impl Outbox {
    fn send(&self, account: &Account, to: &str, text: &str) -> Message {
        let message = Message {
            id: new_id("msg"),
            status: "queued",
            queued_at: format!("{:.3}", jiff::Timestamp::now()),
            to: to.to_owned(),
            text: text.to_owned(),
        };
        let mut sent = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        sent.entry(account.clone()).or_default().push(message.clone());
        message
    }
}

fn new_id(prefix: &str) -> String {
    format!("{prefix}_{:016x}", fastrand::u64(..))
}
