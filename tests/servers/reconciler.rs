//! The reconciler of a layer and of a runner, on each store.

mod turns;
mod watched;

use std::sync::{Arc, Mutex};

use axum::response::{IntoResponse, Response};
use futures_util::{FutureExt, future::join};
use http::StatusCode;
use tower_idempotency::{
    Attempt, BoxStore, IdempotencyLayer, IdempotencyStore, Keyring, MemoryStore, RunError, Runner,
    Workspace,
    admin::Admin,
    store::{RecordId, RecordInfo},
};

use crate::{harness::*, support::*};

/// A store that no other test lists, with what keeps it alive.
async fn open(kind: &str) -> (BoxStore, impl Sized + use<>) {
    let (scratch, redis) = (Scratch::new(), (kind == "redis").then(|| Redis::start("")));
    let url = match (kind, &redis) {
        (_, Some(redis)) => redis.url(),
        ("postgres", _) => Postgres::shared().database().await,
        ("sqlite", _) => format!("sqlite:{}", scratch.file("store.db")),
        _ => return (BoxStore::new(MemoryStore::new()), (scratch, redis)),
    };
    (BoxStore::connect(&url).await.unwrap(), (scratch, redis))
}

/// Notes each call, and refuses transfers until it is opened.
#[derive(Clone, Default)]
struct Bank(Arc<Mutex<(bool, Vec<String>)>>);

impl Bank {
    fn call(&self, what: &str, cents: u32) -> Result<(), ()> {
        let (is_open, calls) = &mut *self.0.lock().unwrap();
        calls.push(format!("{what} {cents}"));
        (*is_open || what != "transfer").then_some(()).ok_or(())
    }

    fn open(&self) {
        self.0.lock().unwrap().0 = true;
    }

    fn take_calls(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap().1)
    }

    /// The key says how the first attempt begins.
    async fn begin(self, attempt: Attempt, cents: u32) -> Result<String, ()> {
        match attempt.key() {
            b"no-input" if !self.0.lock().unwrap().0 => {
                attempt.mark_effect();
                Err(())
            }
            b"by-step" => {
                let cents = attempt.step("input", async |_| Ok::<_, ()>(cents)).await.unwrap();
                self.move_money(attempt, cents).await
            }
            _ => self.pay(attempt, cents).await,
        }
    }

    async fn pay(self, attempt: Attempt, cents: u32) -> Result<String, ()> {
        let cents = attempt.input(cents).await.unwrap();
        self.move_money(attempt, cents).await
    }

    async fn move_money(&self, attempt: Attempt, cents: u32) -> Result<String, ()> {
        for name in ["debit", "transfer"] {
            attempt.step(name, async |_| self.call(name, cents)).await.map_err(drop)?;
        }
        Ok(format!("paid {cents} in attempt {}", attempt.number()))
    }
}

fn respond(paid: Result<String, ()>) -> Response {
    paid.map_err(|()| StatusCode::BAD_GATEWAY).into_response()
}

enum Instance {
    Layer(IdempotencyLayer<BoxStore>),
    Runner(Runner<BoxStore>),
}

impl Instance {
    fn new(store: &BoxStore, is_runner: bool, keyring: Option<Keyring>) -> Self {
        let mut runner = Runner::builder(store.clone()).track_unfinished(MONTH);
        let mut layer = IdempotencyLayer::builder(store.clone(), Workspace::named("acme"));
        if let Some(keyring) = keyring {
            (runner, layer) = (runner.encrypt(keyring.clone()), layer.encrypt(keyring));
        }
        match is_runner {
            true => Self::Runner(runner.build().unwrap()),
            false => Self::Layer(layer.track_unfinished(MONTH).build().unwrap()),
        }
    }

    /// `None` if the work failed.
    async fn send(&self, bank: &Bank, key: &str, cents: u32) -> Option<String> {
        let bank = bank.clone();
        let work = move |attempt| bank.clone().begin(attempt, cents);
        match self {
            Self::Runner(runner) => match runner.run("acme", key, "", work).await {
                Err(RunError::Failed(())) => None,
                ended => Some(ended.unwrap()),
            },
            Self::Layer(layer) => {
                let app = App::new(layer.clone(), move |_, request| {
                    work(request.extensions().get::<Attempt>().unwrap().clone()).map(respond)
                });
                let reply = app.send(post(key)).await;
                (reply.summary() != "502 ").then(|| reply.text().into())
            }
        }
    }

    /// How many records one round has settled, and how many tries failed.
    async fn reconcile(&self, bank: &Bank) -> (u64, u64) {
        let bank = bank.clone();
        let pay = move |attempt, cents| bank.clone().pay(attempt, cents);
        let round = match self {
            Self::Runner(runner) => runner.reconciler().on("job", pay).run_once().await,
            Self::Layer(layer) => {
                let pay = move |it, cents| pay(it, cents).map(|paid| Ok::<_, ()>(respond(paid)));
                layer.reconciler().on("POST /", pay).run_once().await
            }
        };
        let round = round.unwrap();
        assert_eq!(round.needing_a_person(), 0);
        (round.settled(), round.failed())
    }

    fn admin(&self) -> Admin<BoxStore> {
        match self {
            Self::Layer(layer) => layer.admin(),
            Self::Runner(runner) => runner.admin(),
        }
    }

    async fn inspect(&self, key: &str) -> Option<RecordInfo> {
        match self {
            Self::Layer(layer) => layer.store().inspect(&RecordId::new("acme", key)).await,
            Self::Runner(runner) => runner.store().inspect(&runner.record_id("acme", key)).await,
        }
        .unwrap()
    }
}

/// A caller who returns sends other cents, so a result with the first ones comes from the record.
async fn two_race_and_finish_once(one: &Instance, two: &Instance, key: &str) {
    let bank = Bank::default();
    assert_eq!(one.send(&bank, key, 5).await, None);
    assert_eq!(bank.take_calls(), ["debit 5", "transfer 5"]);
    bank.open();
    let (first, second) = join(one.reconcile(&bank), two.reconcile(&bank)).await;
    assert_eq!((first.0 + second.0, first.1 + second.1), (1, 0));
    assert_eq!(two.send(&bank, key, 9).await.unwrap(), "paid 5 in attempt 2");
    assert_eq!(bank.take_calls(), ["transfer 5"]);
}

async fn frees_a_key_with_no_input(one: &Instance) {
    let bank = Bank::default();
    assert_eq!(one.send(&bank, "no-input", 5).await, None);
    assert_eq!(one.reconcile(&bank).await, (1, 0));
    assert!(one.inspect("no-input").await.is_none() && bank.take_calls().is_empty());
    bank.open();
    assert_eq!(one.send(&bank, "no-input", 9).await.unwrap(), "paid 9 in attempt 1");
}

async fn keeps_the_name_of_the_failed_step(one: &Instance, two: &Instance) {
    let bank = Bank::default();
    let failed_step = async || two.admin().failed_step(&two.inspect("failing").await.unwrap());
    assert_eq!(one.send(&bank, "failing", 5).await, None);
    assert_eq!(failed_step().await.unwrap().unwrap(), "transfer");
    assert_eq!(two.reconcile(&bank).await, (0, 1));
    assert_eq!(failed_step().await.unwrap().unwrap(), "transfer");
    assert_eq!(bank.take_calls(), ["debit 5", "transfer 5", "transfer 5"]);
}

async fn reconciles_on(kind: &str) {
    for (is_runner, encrypts) in [(false, false), (false, true), (true, false), (true, true)] {
        println!("a runner: {is_runner}, encrypted: {encrypts}");
        let (store, _server) = open(kind).await;
        let new = || Instance::new(&store, is_runner, encrypts.then(|| Keyring::new([7; 32])));
        let (one, two) = (new(), new());
        two_race_and_finish_once(&one, &two, "by-input").await;
        two_race_and_finish_once(&one, &two, "by-step").await;
        frees_a_key_with_no_input(&one).await;
        keeps_the_name_of_the_failed_step(&one, &two).await;
    }
}

#[tokio::test]
async fn in_memory() {
    reconciles_on("memory").await;
}

#[tokio::test]
async fn on_redis() {
    reconciles_on("redis").await;
}

#[tokio::test]
async fn on_postgres() {
    reconciles_on("postgres").await;
}

#[tokio::test]
async fn on_sqlite() {
    reconciles_on("sqlite").await;
}
