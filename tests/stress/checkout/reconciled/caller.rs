//! Callers who never retry, who retry at once, and who come back after the TTL.

use std::{net::SocketAddr, time::Duration};

use axum::extract::Request;
use serde::Deserialize;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::{
    checkout::caller::Addresses,
    support::{Reply, eventually, request, send_to},
};

pub(super) const TTL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Returns {
    Never,
    AtOnce,
    AfterTtl,
}

#[derive(Debug, Deserialize)]
#[serde(untagged)]
pub(super) enum Answer {
    Refunded { charge: String, refund: String },
    Ordered { charge: String, order: String, sms: Option<String> },
    Declined,
}

impl Answer {
    /// `None` if it is not final. That goes for 412 too, since a reconciler will find out.
    fn of(reply: Reply) -> Option<Self> {
        match reply.status.as_u16() {
            201 | 422 => {
                Some(serde_json::from_slice(&reply.body).unwrap_or_else(|_| panic!("{reply:?}")))
            }
            402 => Some(Self::Declined),
            409 | 412 | 500 | 502 | 503 => {
                assert!(!reply.is_replay(), "{reply:?}");
                None
            }
            _ => panic!("{reply:?}"),
        }
    }
}

/// Its name is also its key.
#[derive(Clone, Debug)]
pub(super) struct Cart {
    pub(super) name: String,
    pub(super) is_declined: bool,
}

impl Cart {
    pub(super) fn new() -> Self {
        Self { name: format!("{:016x}", fastrand::u64(..)), is_declined: false }
    }

    fn request(&self, headers: &[(&str, &str)]) -> Request {
        let usual = [("idempotency-key", &*self.name), ("content-type", "application/json")];
        let cents = if self.is_declined { 9_000_000 } else { 1900 };
        let body = json!({ "cart": self.name, "cents": cents }).to_string();
        request("POST /checkout", &[&usual[..], headers].concat(), body)
    }

    pub(super) fn send(
        &self,
        to: SocketAddr,
        headers: &[(&str, &str)],
    ) -> impl Future<Output = Option<Answer>> + use<> {
        let request = self.request(headers);
        async move { send_to(to, request).await.ok().and_then(Answer::of) }
    }

    /// What the caller is told on coming back.
    pub(super) async fn come_back(
        &self,
        returns: Returns,
        addresses: &Addresses,
    ) -> Option<Answer> {
        match returns {
            Returns::Never => return None,
            Returns::AtOnce => {}
            Returns::AfterTtl => sleep(TTL.mul_f32(1.0 + fastrand::f32())).await,
        }
        let since = Instant::now();
        let retry = async || {
            // Each retry changes the record, so a person can resolve it only if they grow rarer.
            sleep(Duration::from_millis(fastrand::u64(20..200)) + since.elapsed() / 3).await;
            let address = addresses.lock().unwrap()[fastrand::usize(..2)];
            self.send(address?, &[]).await
        };
        Some(eventually(&format!("an answer for {}", self.name), retry).await)
    }
}
