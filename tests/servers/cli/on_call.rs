//! "A step keeps failing" in `docs/operations.md`: the tool, beside a reconciler that is running.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
};

use axum::{
    extract::Request,
    response::{IntoResponse, Response, Result},
};
use http::StatusCode;
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, Recording, Workspace,
    store::{RecordId, RecordState},
};

use super::tool::*;
use crate::support::*;

const MAX_TRIES: usize = 2;

#[derive(Default)]
struct Bank {
    /// It makes transfers, whether or not it answers.
    acts: bool,
    answers: bool,
    /// By provider key.
    transfers: BTreeSet<String>,
    /// The keys of transfers that it has not made, and may yet make.
    pending: BTreeSet<String>,
    calls: Vec<&'static str>,
}

type Shared = Arc<Mutex<Bank>>;

/// The input says how the transfer is taken: as a `plain` step, `once`, or with a `huge` value.
async fn pay(bank: Shared, attempt: Attempt, how: String) -> Result<Response> {
    let how = attempt.input(how).await?;
    let call = |name| {
        bank.lock().unwrap().calls.push(name);
        Ok::<_, StatusCode>(())
    };
    let transfer = |key: String| {
        call("transfer")?;
        let mut bank = bank.lock().unwrap();
        let book = if bank.acts { &mut bank.transfers } else { &mut bank.pending };
        book.insert(key);
        let id = if how == "huge" { "x".repeat(2 << 20) } else { "tr_1".into() };
        if bank.answers { Ok(Some(id)) } else { Err(StatusCode::BAD_GATEWAY) }
    };
    attempt.step("debit", async |_| call("debit")).await?;
    let made = match &*how {
        "once" => attempt.step_once("transfer", async || transfer(String::new())).await?,
        _ => attempt.step("transfer", async |key| transfer(key)).await?,
    };
    if let Some(id) = made {
        return Ok((StatusCode::CREATED, id).into_response());
    }
    attempt.step("refund", async |_| call("refund")).await?;
    Ok((StatusCode::UNPROCESSABLE_ENTITY, Recording::Keep, "refunded").into_response())
}

/// A payout that needs a person, who has run `show`.
struct Incident {
    site: Site,
    app: App,
    bank: Shared,
    how: &'static str,
    shown: serde_json::Value,
}

impl Incident {
    async fn new(kind: Kind, how: &'static str, bank: Bank) -> Self {
        let (site, bank) = (Site::new(kind).await, Arc::new(Mutex::new(bank)));
        let layer = IdempotencyLayer::builder(site.store.clone(), Workspace::single());
        let layer = layer.track_unfinished(MONTH).build().unwrap();
        let shared = bank.clone();
        let resume = move |attempt, how| pay(shared.clone(), attempt, how);
        let reconciler = layer.reconciler().on("POST /payouts", resume.clone());
        tokio::spawn(reconciler.every(SECOND / 50).max_tries(MAX_TRIES as u32).run());
        let app = App::new(layer, move |_, request: Request| {
            let attempt = request.extensions().get::<Attempt>().unwrap().clone();
            resume(attempt, how.to_owned())
        });
        assert!(!app.send(payout(how)).await.status.is_success());

        let attempts = if how == "plain" { 1 + MAX_TRIES } else { 1 };
        let show = || site.run(&format!("show --json --key {how}")).json();
        let is_left = |it: &serde_json::Value| it["state"] == "lapsed" && it["attempt"] == attempts;
        let shown = eventually("the last try", async || Some(show()).filter(is_left)).await;
        let incident = Self { site, app, bank, how, shown };
        incident.let_rounds_pass().await;
        incident
    }

    /// Waits until the reconciler has finished other requests, so it has passed this one over.
    async fn let_rounds_pass(&self) {
        for key in ["round-1", "round-2", "round-3"] {
            let layer = IdempotencyLayer::builder(self.site.store.clone(), Workspace::single());
            let layer = layer.track_unfinished(MONTH).build().unwrap();
            let app = App::new(layer, async |_, request: Request| {
                // With no input saved, the reconciler frees the key.
                request.extensions().get::<Attempt>().unwrap().mark_effect();
                StatusCode::BAD_GATEWAY
            });
            app.send(payout(key)).await.is("502 ");
            let id = RecordId::new("", key);
            let is_freed = async || self.site.store.lookup(&id).await.unwrap().is_none();
            eventually("a round", async || is_freed().await.then_some(())).await;
        }
    }

    fn provider_key(&self) -> String {
        self.shown["provider_key"]["key"].as_str().unwrap().into()
    }

    /// The key that was shown must cancel all that the bank may yet do.
    fn void(&self) {
        let pending = &mut self.bank.lock().unwrap().pending;
        assert!(pending.remove(&self.provider_key()) && pending.is_empty(), "{pending:?}");
    }

    /// With the revision from before the rounds.
    fn resolve(&self, finding: &str) -> Ran {
        let [id, revision] = ["id", "revision"].map(|name| self.shown[name].as_str().unwrap());
        self.site.run(&format!("resolve {id} --revision {revision} {finding}"))
    }

    /// The record finishes without its caller, who then gets `answer`. Of the bank's calls, `counts`
    /// are the debits, the transfers and the refunds.
    async fn ends(&self, answer: &str, counts: [usize; 3], transfers_made: usize) {
        let id = RecordId::new("", self.how);
        eventually("it to finish", async || {
            let record = self.site.store.lookup(&id).await.unwrap().unwrap();
            matches!(record.state(), RecordState::Finished(_)).then_some(())
        })
        .await;
        self.site.run(&format!("show {id}")).ends(0, "state        finished");
        self.app.send(payout(self.how)).await.is(&format!("{answer} (replay)"));
        let bank = self.bank.lock().unwrap();
        let count = |name| bank.calls.iter().filter(|call| **call == name).count();
        assert_eq!(["debit", "transfer", "refund"].map(count), counts);
        assert_eq!((self.app.runs(), bank.transfers.len()), (1, transfers_made));
    }
}

fn payout(key: &str) -> Request {
    request("POST /payouts", &[("idempotency-key", key)], "")
}

const STORES: [Kind; 3] = [Kind::Redis, Kind::Postgres, Kind::Sqlite];

#[tokio::test(flavor = "multi_thread")]
async fn the_provider_did_it() {
    for kind in STORES {
        let incident = Incident::new(kind, "plain", Bank { acts: true, ..Bank::default() }).await;
        assert!(incident.bank.lock().unwrap().transfers.contains(&incident.provider_key()));
        incident.resolve(r#"--step transfer --value "tr_9""#).ends(0, "A reconciler goes on");
        incident.ends("201 tr_9", [1, 1 + MAX_TRIES, 0], 1).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_provider_did_not() {
    for kind in STORES {
        let incident = Incident::new(kind, "plain", Bank::default()).await;
        incident.resolve("--no-effect").ends(4, r#"the step to resolve is "transfer""#);
        {
            let mut bank = incident.bank.lock().unwrap();
            (bank.acts, bank.answers) = (true, true);
        }
        incident.resolve("--step transfer --no-effect").ends(0, "A reconciler runs this step");
        incident.ends("201 tr_1", [1, 2 + MAX_TRIES, 0], 1).await;
        assert!(incident.bank.lock().unwrap().transfers.contains(&incident.provider_key()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn we_give_up_and_the_handler_refunds() {
    for kind in STORES {
        let incident = Incident::new(kind, "plain", Bank::default()).await;
        incident.void();
        incident.resolve("--step transfer --value null").ends(0, "Resolved");
        incident.ends("422 refunded", [1, 1 + MAX_TRIES, 1], 0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn we_give_up_and_refund_by_hand() {
    for kind in STORES {
        let incident = Incident::new(kind, "plain", Bank::default()).await;
        incident.void();
        incident.bank.lock().unwrap().calls.push("refund");
        incident.resolve("--status 422 --body refunded").ends(0, "Resolved");
        incident.let_rounds_pass().await;
        incident.ends("422 refunded", [1, 1 + MAX_TRIES, 1], 0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_step_whose_outcome_or_value_is_unknown_holds_still_too() {
    for kind in STORES {
        for (how, state) in [("once", "unknown"), ("huge", "done_without_value")] {
            let bank = Bank { acts: true, answers: how == "huge", ..Bank::default() };
            let incident = Incident::new(kind, how, bank).await;
            assert_eq!(incident.shown["steps"][2]["state"], state);
            assert!(incident.shown["failed_step"].is_null(), "{}", incident.shown);
            assert_eq!(incident.shown["provider_key"].is_null(), how == "once");
            incident.resolve(r#"--step transfer --value "tr_9""#).ends(0, "Resolved");
            incident.ends("201 tr_9", [1, 1, 0], 1).await;
        }
    }
}
