//! The reconciler's rules, on paused time.

use std::{
    future::pending,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    Router,
    http::{HeaderName, StatusCode},
    response::{IntoResponse, Response, Result},
};
use tokio::time::{Instant, sleep};
use tower::ServiceExt;
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, OnLapse, Profile, Reconciler, Runner, Workspace,
    admin::Finding,
};

use crate::support::{shop::*, *};

pub(super) type Layer = IdempotencyLayer<ModelStore>;

const ROUND: Duration = Duration::from_secs(10);

/// Orders say in their names what the reconciler's transfer does with them.
#[derive(Clone)]
pub(super) struct Bank {
    pub(super) layer: Layer,
    /// Each transfer that a reconciler has begun, and when.
    tries: Arc<Mutex<Vec<(String, Instant)>>>,
}

impl Bank {
    pub(super) fn new() -> Self {
        Self::on(Self::builder(ModelStore::default()).build().unwrap())
    }

    pub(super) fn builder(
        store: ModelStore,
    ) -> tower_idempotency::IdempotencyLayerBuilder<ModelStore> {
        let workspace = Workspace::header(HeaderName::from_static("tenant"));
        IdempotencyLayer::builder(store, workspace).track_unfinished(MONTH)
    }

    pub(super) fn on(layer: Layer) -> Self {
        Self { layer, tries: Arc::default() }
    }

    /// Sends an order. Its handler fails at the transfer, or where its name says.
    pub(super) async fn send(&self, tenant: &str, order: &str) -> Reply {
        let name = order.to_owned();
        let handler = async move |attempt: Attempt| -> Result<()> {
            match name.as_str() {
                "no-input" => attempt.mark_effect(),
                "a-number" => drop(attempt.input(7).await?),
                "old-recipe" => {
                    drop(attempt.step("input", async |_| Ok::<_, ()>(name.clone())).await?)
                }
                "no-input-step" => attempt.step("debit", async |_| Ok::<_, ()>(())).await?,
                _ => drop(attempt.input(name.clone()).await?),
            }
            match name.as_str() {
                "no-input" => Err(BROKEN.into()),
                "unknown" => Ok(attempt.step_once("transfer", async || Err(BROKEN)).await?),
                _ => Ok(attempt.step("transfer", async |_| Err(BROKEN)).await?),
            }
        };
        let line = if order == "elsewhere" { "POST /other" } else { "POST /payouts/7" };
        let request = request(line, &[("tenant", tenant), ("idempotency-key", order)], "");
        let router = Router::new().fallback(handler).layer(self.layer.clone());
        Reply::read(router.oneshot(request).await.unwrap()).await
    }

    async fn transfer(self, attempt: Attempt, order: String) -> Result<Response> {
        self.tries.lock().unwrap().push((order.clone(), Instant::now()));
        if order == "unknown" {
            return Ok(attempt.supply_step("transfer", "found".to_owned()).await?.into_response());
        }
        if order == "stalls" {
            let frames = futures_util::stream::pending::<std::io::Result<String>>();
            return Ok(axum::body::Body::from_stream(frames).into_response());
        }
        let transfer = async |_| match order.split('-').next().unwrap() {
            "fails" => Err(BROKEN),
            "panics" => std::panic::resume_unwind(Box::new("the bank's client has a bug")),
            "hangs" => pending().await,
            "slow" => {
                sleep(3 * SECOND).await;
                Ok("paid".to_owned())
            }
            _ => Ok("paid".to_owned()),
        };
        let paid = attempt.step("transfer", transfer).await?;
        Ok(if order == "refused" {
            StatusCode::CONFLICT.into_response()
        } else {
            paid.into_response()
        })
    }

    pub(super) fn reconciler(&self) -> Reconciler<Layer> {
        let bank = self.clone();
        self.layer
            .reconciler()
            .on("POST /payouts/{id}", move |attempt, order| bank.clone().transfer(attempt, order))
    }

    /// The seconds after `start` at which an order was tried.
    pub(super) fn tries(&self, order: &str, start: Instant) -> Vec<u64> {
        let tries = self.tries.lock().unwrap();
        tries
            .iter()
            .filter(|(name, _)| name == order)
            .map(|(_, at)| (*at - start).as_secs())
            .collect()
    }

    async fn unfinished(&self) -> usize {
        self.layer.store().unfinished(None, 10_000).await.unwrap().records().len()
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_a_hang_or_a_failure_affects_only_its_record() {
    let (bank, start) = (Bank::new(), Instant::now());
    for order in ["panics", "hangs", "fails", "refused", "sound", "old-recipe"] {
        bank.send("acme", order).await.is("502 ");
    }
    let round = bank.reconciler().run_once().await.unwrap();
    assert_eq!((round.settled(), round.failed(), round.needing_a_person()), (2, 4, 0));
    assert_eq!(start.elapsed().as_secs(), 60);
    for order in ["sound", "old-recipe"] {
        bank.send("acme", order).await.is("200 paid (replay)");
    }
    let page = bank.layer.store().unfinished(None, 10).await.unwrap();
    let failed =
        page.records().iter().filter_map(|seen| bank.layer.admin().failed_step(seen).unwrap());
    assert_eq!(failed.collect::<Vec<_>>(), ["transfer"; 3]);
}

#[tokio::test(start_paused = true)]
async fn instances_agree_on_the_backoff_and_stop_until_an_operator_has_acted() {
    let (bank, start) = (Bank::new(), Instant::now());
    // A caller's tries do not count.
    for _ in 0..20 {
        bank.send("acme", "fails").await.is("502 ");
    }
    let instances = [(); 3].map(|()| tokio::spawn(bank.reconciler().max_tries(5).run()));
    sleep(3 * ROUND + SECOND).await;
    instances.iter().for_each(|instance| instance.abort());
    sleep(ROUND - SECOND).await;
    tokio::spawn(bank.reconciler().max_tries(5).run());
    sleep(3600 * SECOND).await;
    assert_eq!(bank.tries("fails", start), [0, 10, 30, 70, 150]);

    let seen = unfinished(bank.layer.store()).await;
    sleep(3600 * SECOND).await;
    bank.layer.admin().resolve(&seen, Finding::step_value("transfer", "found")).await.unwrap();
    sleep(2 * ROUND).await;
    bank.send("acme", "fails").await.is("200 found (replay)");
}

#[tokio::test(start_paused = true)]
async fn an_unknown_step_holds_still_unless_the_closure_resolves_it() {
    let bank = Bank::new();
    bank.send("acme", "unknown").await.is("502 ");
    let seen = unfinished(bank.layer.store()).await;
    let round = bank.reconciler().resume_unknown_step("sms").run_once().await.unwrap();
    assert_eq!(round.needing_a_person(), 1);
    assert!(unfinished(bank.layer.store()).await.is_still(&seen));

    bank.reconciler().resume_unknown_step("transfer").run_once().await.unwrap();
    bank.send("acme", "unknown").await.is("200 found (replay)");
}

#[tokio::test(start_paused = true)]
async fn a_key_without_its_input_is_freed_once_the_caller_has_had_its_time() {
    let (bank, start) = (Bank::new(), Instant::now());
    for order in ["no-input", "sound"] {
        bank.send("acme", order).await.is("502 ");
    }
    tokio::spawn(bank.reconciler().leave_to_caller(55 * SECOND).run());
    sleep(54 * SECOND).await;
    assert_eq!(bank.unfinished().await, 2);
    sleep(ROUND).await;
    assert_eq!((bank.unfinished().await, bank.tries("sound", start)), (0, vec![60]));
    assert_eq!(bank.tries("no-input", start), [0; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_workspaces_backlog_leaves_places_for_others() {
    let (bank, start) = (Bank::new(), Instant::now());
    for index in 0..50 {
        bank.send("greedy", &format!("hangs-{index}")).await;
    }
    tokio::spawn(bank.reconciler().concurrency(8).run());
    sleep(ROUND + SECOND).await;
    assert_eq!(bank.tries.lock().unwrap().len(), 6);
    bank.send("quiet", "sound").await.is("502 ");
    sleep(ROUND).await;
    assert_eq!(bank.tries("sound", start), [20]);
}

#[tokio::test(start_paused = true)]
async fn a_drain_ends_the_reconciler_and_waits_for_its_tries() {
    let bank = Bank::new();
    bank.send("acme", "slow").await.is("502 ");
    let running = tokio::spawn(bank.reconciler().run());
    sleep(SECOND).await;
    bank.layer.drain().await;
    assert!(running.is_finished() && running.await.unwrap().is_ok());
    bank.send("acme", "slow").await.is("200 paid (replay)");
}

#[tokio::test(start_paused = true)]
async fn it_finishes_what_no_retry_may_take_over() {
    let layer =
        Bank::builder(ModelStore::default()).profile(Profile::stripe()).on_lapse(OnLapse::Reject);
    let bank = Bank::on(layer.build().unwrap());
    bank.send("acme", "sound").await.is("502 ");
    assert_eq!(bank.send("acme", "sound").await.status, 412);
    bank.reconciler().run_once().await.unwrap();
    bank.send("acme", "sound").await.is("200 paid (replay)");
}

#[tokio::test(start_paused = true)]
async fn a_runners_reconciler_goes_by_the_jobs_name_and_leaves_requests_alone() {
    let (bank, calls) = (Bank::new(), Calls::default());
    bank.send("acme", "sound").await.is("502 ");
    let runner =
        Runner::builder(bank.layer.store().clone()).track_unfinished(MONTH).build().unwrap();
    let send = move |attempt: Attempt, to: String| {
        let calls = calls.clone();
        async move {
            let to = attempt.input(to).await?;
            attempt.step("send", |_| calls.fail_if(!attempt.is_takeover(), &to)).await
        }
    };
    let deliver = |runner: Runner<_>, to: &'static str| {
        let send = send.clone();
        async move { runner.run("acme", "k", "", move |attempt| send(attempt, to.into())).await }
    };
    let jobs = [(runner.job("remind"), "alice"), (runner.clone(), "bob")];
    for (runner, to) in jobs.clone() {
        deliver(runner, to).await.unwrap_err();
    }
    let reconciler =
        runner.job("any").reconciler().on("remind", send.clone()).on("job", send.clone());
    let round = reconciler.run_once().await.unwrap();
    assert_eq!((round.settled(), round.needing_a_person(), bank.unfinished().await), (2, 0, 1));
    for (runner, to) in jobs {
        assert_eq!(deliver(runner, to).await.unwrap(), format!("{to}#2"));
    }
}

#[tokio::test]
async fn what_cannot_work_is_an_error_at_the_start() {
    let nothing = async |_: Attempt, (): ()| Ok::<_, ()>(().into_response());
    let (bank, untracked) = (Bank::new(), layer(ModelStore::default()));
    let one_route = IdempotencyLayer::builder(ModelStore::default(), Workspace::single());
    let one_route =
        one_route.route("/a/{id}", |route| route.track_unfinished(MONTH)).build().unwrap();
    for (reconciler, words) in [
        (untracked.reconciler(), "`track_unfinished`"),
        (untracked.reconciler().on("POST /a", nothing), "records of \"POST /a\""),
        (
            one_route.reconciler().on("POST /a/{x}", nothing).on("POST /b", nothing),
            "of \"POST /b\"",
        ),
        (bank.reconciler().on("/a", nothing), "a method and a path"),
        (bank.reconciler().on("post /a", nothing), "a method and a path"),
        (bank.reconciler().on("POST /a/:id", nothing), "written {name}"),
        (bank.reconciler().on("POST /a/{", nothing), "\"POST /a/{\""),
        (bank.reconciler().on("POST /payouts/{id}", nothing), "conflict"),
        (bank.reconciler().every(Duration::ZERO), "`every`"),
        (bank.reconciler().concurrency(0), "`concurrency`"),
    ] {
        let errors = [
            reconciler.run_once().await.unwrap_err().to_string(),
            reconciler.run().await.unwrap_err().to_string(),
        ];
        assert!(errors.iter().all(|error| error.contains(words)), "{errors:?}");
    }
    one_route.reconciler().on("POST /{*path}", nothing).run_once().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_response_that_stalls_gives_its_place_back() {
    let bank = Bank::new();
    bank.send("acme", "stalls").await.is("502 ");
    let round = tokio::time::timeout(300 * SECOND, bank.reconciler().run_once()).await;
    assert_eq!(round.unwrap().unwrap().failed(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_new_record_does_not_wait_for_an_old_backlog_of_its_own_workspace() {
    let (bank, start) = (Bank::new(), Instant::now());
    for index in 0..50 {
        bank.send("acme", &format!("hangs-{index}")).await;
    }
    tokio::spawn(bank.reconciler().concurrency(1).run());
    sleep(ROUND).await;
    bank.send("acme", "sound").await.is("502 ");
    sleep(6 * ROUND).await;
    assert_eq!(bank.tries("sound", start), [60]);
}
