//! Every cell of the table in `docs/contracts.md`, on the recipes that the example serves.

#[path = "../../../examples/messages/contracts.rs"]
mod recipes;

use axum::extract::Request;
use clap::ValueEnum;
use http::{Method, StatusCode};
use recipes::Contract;
use tokio::time::{Instant, advance, sleep};
use tower_idempotency::{IdempotencyLayer, MemoryStore, OnFailure, Profile, Workspace};

use crate::support::*;

const COLUMNS: [&str; 8] = [
    "methods",
    "no key",
    "other payload",
    "other endpoint",
    "still running",
    "first failed",
    "first vanished",
    "marker",
];

#[rustfmt::skip]
fn row(contract: Contract) -> [&'static str; 8] {
    const ALL: &str = "POST PUT PATCH DELETE";
    const MARKER: &str = "idempotent-replayed";
    match contract {
        Contract::Default => [ALL, "runs", "409 key_reused", "409 key_reused", "409 in_flight", "runs", "runs", MARKER],
        Contract::Ietf => ["POST PATCH", "runs", "422 key_reused", "422 key_reused", "409 in_flight", "replays 502", "runs", MARKER],
        Contract::Stripe => ["POST DELETE", "runs", "400 idempotency_error", "400 idempotency_error", "409 idempotency_error idempotency_key_in_use", "replays 502", "runs", MARKER],
        Contract::Relay => ["POST", "runs", "409 VALIDATION_ERROR, message", "409 VALIDATION_ERROR, message", "409 in_flight", "runs", "412 outcome_unknown", "relay-idempotent-replay"],
        Contract::Relayos => ["POST", "runs", "replays 200", "replays 200", "409 in_flight after 10s", "runs", "412 outcome_unknown", MARKER],
        Contract::Ahasend => ["POST", "runs", "runs", "runs", "409, message, replayed: false", "412, message, replayed: false", "412, message, replayed: false", MARKER],
        Contract::Redcloud => ["POST", "400 key_missing", "409 CONFLICT, message", "409 CONFLICT, message", "409 in_flight", "runs", "runs", MARKER],
        Contract::RelayGo => [ALL, "runs", "409 key_reused", "runs", "409 in_flight", "runs", "runs", "x-idempotency-replayed"],
    }
}

/// What a request's handler does, without changing its fingerprint.
#[derive(Clone, Copy)]
enum Fate {
    Succeed,
    Fail,
    Hang,
}

struct Probe {
    app: App,
    key_header: &'static str,
}

impl Probe {
    fn new(contract: Contract) -> Self {
        let layer = IdempotencyLayer::builder(MemoryStore::new(), Workspace::credentials());
        let app =
            App::new(contract.apply(layer).build().unwrap(), async |run, request: Request| {
                let status = match request.extensions().get().copied() {
                    Some(Fate::Hang) => std::future::pending().await,
                    Some(Fate::Fail) => StatusCode::BAD_GATEWAY,
                    Some(Fate::Succeed) | None => StatusCode::OK,
                };
                (status, format!("run {run}"))
            });
        let is_go = matches!(contract, Contract::RelayGo);
        Self { app, key_header: if is_go { "x-idempotency-key" } else { "idempotency-key" } }
    }

    fn request(&self, line: &str, key: &str, body: &'static str, fate: Fate) -> Request {
        let mut request = request(line, &[("x-api-key", "acme"), (self.key_header, key)], body);
        request.extensions_mut().insert(fate);
        request
    }

    fn message(&self, key: &str, fate: Fate) -> Request {
        self.request("POST /v1/messages", key, "hello", fate)
    }

    /// Sends a request and describes what became of it, in the table's words.
    async fn observe(&self, request: Request) -> String {
        let (runs, start) = (self.app.runs(), Instant::now());
        let reply = self.app.send(request).await;
        if self.app.runs() > runs {
            return "runs".into();
        }
        let mut words = reply.status.as_u16().to_string();
        if reply.text().starts_with("run ") {
            return format!("replays {words}");
        }
        let body = reply.json();
        let names = [&body["code"], &body["error"], &body["error"]["type"], &body["error"]["code"]];
        words.extend(names.iter().filter_map(|name| name.as_str()).map(|name| format!(" {name}")));
        words.extend(body["message"].as_str().map(|_| ", message"));
        words.extend(
            reply.header("idempotent-replayed").map(|value| format!(", replayed: {value}")),
        );
        words.extend(
            Some(start.elapsed())
                .filter(|wait| !wait.is_zero())
                .map(|wait| format!(" after {wait:?}")),
        );
        words
    }

    async fn after(&self, first: Request, second: Request) -> String {
        self.app.send(first).await;
        self.observe(second).await
    }

    async fn row(&self) -> [String; 8] {
        let mut methods = Vec::new();
        for method in ["GET", "POST", "PUT", "PATCH", "DELETE"] {
            let sent =
                || self.request(&format!("{method} /v1/messages"), method, "", Fate::Succeed);
            if self.after(sent(), sent()).await != "runs" {
                methods.push(method);
            }
        }
        let good = |key| self.message(key, Fate::Succeed);
        let no_key = || request("POST /v1/messages", &[("x-api-key", "acme")], "hello");
        let other_payload = self.request("POST /v1/messages", "p", "other", Fate::Succeed);
        let other_endpoint = self.request("POST /v1/messages/x", "e", "hello", Fate::Succeed);

        self.app.start_and_leave(self.message("hangs", Fate::Hang)).await;
        let still_running = self.observe(good("hangs")).await;
        sleep(601 * SECOND).await;
        self.app.send(good("m")).await;
        let replay = self.app.send(good("m")).await;
        let markers = replay.headers.iter().filter(|(_, value)| *value == "true");
        [
            methods.join(" "),
            self.after(no_key(), no_key()).await,
            self.after(good("p"), other_payload).await,
            self.after(good("e"), other_endpoint).await,
            still_running,
            self.after(self.message("f", Fate::Fail), good("f")).await,
            self.observe(good("hangs")).await,
            markers.map(|(name, _)| name.as_str()).collect(),
        ]
    }
}

#[tokio::test(start_paused = true)]
async fn every_cell_of_every_contract_holds() {
    for &contract in Contract::value_variants() {
        let probe = Probe::new(contract);
        for ((seen, expected), column) in probe.row().await.iter().zip(row(contract)).zip(COLUMNS) {
            assert_eq!(seen, expected, "{contract:?}, {column}");
        }

        let (longest, too_long) = ("k".repeat(255), "k".repeat(256));
        let sent = || probe.message(&longest, Fate::Succeed);
        assert!(probe.observe(probe.message(&too_long, Fate::Succeed)).await.starts_with("400"));
        assert_eq!(probe.observe(sent()).await, "runs");
        let mut other_workspace = sent();
        other_workspace.headers_mut().insert("x-api-key", "other".parse().unwrap());
        assert_eq!(probe.observe(other_workspace).await, "runs");
        advance(DAY - SECOND).await;
        assert_eq!(probe.observe(sent()).await, "replays 200");
        advance(SECOND).await;
        assert_eq!(probe.observe(sent()).await, "runs");
    }
}

#[tokio::test(start_paused = true)]
async fn a_separate_run_is_replayable_in_its_turn() {
    let probe = Probe::new(Contract::Ahasend);
    for suffix in ["", " (replay)"] {
        for (body, run) in [("a", 1), ("b", 2)] {
            let sent = probe.request("POST /", "k", body, Fate::Succeed);
            probe.app.send(sent).await.is(&format!("200 run {run}{suffix}"));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn relay_covers_only_the_send_routes() {
    let probe = Probe::new(Contract::Relay);
    let sent = || probe.request("POST /v1/contacts", "k", "", Fate::Succeed);
    assert_eq!(probe.after(sent(), sent()).await, "runs");
}

#[tokio::test(start_paused = true)]
async fn only_ietf_refuses_a_broken_string() {
    for (contract, seen) in [(Contract::Ietf, "400 key_invalid"), (Contract::Default, "runs")] {
        let probe = Probe::new(contract);
        assert_eq!(probe.observe(probe.message("\"open", Fate::Succeed)).await, seen);
    }
}

#[tokio::test(start_paused = true)]
async fn stripe_tells_its_sdks_when_to_retry() {
    let probe = Probe::new(Contract::Stripe);
    probe.app.start_and_leave(probe.message("hangs", Fate::Hang)).await;
    probe.app.send(probe.message("failed", Fate::Fail)).await;
    for (key, should_retry) in [("hangs", "true"), ("failed", "false"), ("", "false")] {
        let reply = probe.app.send(probe.message(key, Fate::Succeed)).await;
        assert_eq!(reply.header("stripe-should-retry"), Some(should_retry), "{key}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_setting_wins_over_the_profile_in_either_order() {
    let set = |builder: tower_idempotency::IdempotencyLayerBuilder<_>| {
        builder.methods([Method::PUT]).on_failure(OnFailure::Reject)
    };
    for layer in [set(builder()).profile(Profile::ietf()), set(builder().profile(Profile::ietf()))]
    {
        let app = App::new(layer.build().unwrap(), async |_, _| StatusCode::BAD_GATEWAY);
        let put = |body| request("PUT /", &[("idempotency-key", "k")], body);
        app.send(put("a")).await.is("502 ");
        app.send(put("a")).await.is("412 original_failed");
        app.send(put("b")).await.is("422 key_reused");
    }
}

#[test]
fn the_documented_recipes_are_the_tested_ones() {
    let squeeze = |text: &str| text.split_whitespace().collect::<String>();
    let source = squeeze(include_str!("../../../examples/messages/contracts.rs"));
    let blocks = include_str!("../../../docs/contracts.md").split("```rust").skip(1);
    let recipes: Vec<_> = blocks.map(|block| squeeze(block.split("```").next().unwrap())).collect();
    assert_eq!(recipes.len(), Contract::value_variants().len() - 1, "all but the default");
    for recipe in recipes {
        assert!(source.contains(&format!("=>{recipe},")), "{recipe}");
    }
}
