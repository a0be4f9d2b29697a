//! A tracked request from its claim to its replay.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::response::{IntoResponse, Response};
use futures_util::future::{join_all, join3};
use http::StatusCode;
use tower_idempotency::{
    Attempt, BoxStore, IdempotencyLayer, IdempotencyStore, Keyring, Workspace,
    admin::Admin,
    store::{ClaimOutcome, RecordId, RecordInfo, StoredResponse},
};

use super::{assert_expires_in, attempt, tracked};
use crate::{harness::*, support::*};

const BRIEF: Duration = Duration::from_millis(20);

/// The steps that have run, each with its attempt.
#[derive(Clone, Default)]
struct Effects(Arc<Mutex<Vec<String>>>);

impl Effects {
    /// Its first attempt fails after the charge.
    async fn checkout(self, attempt: Attempt) -> Response {
        for name in ["charge", "sms"] {
            let effect = async |_| {
                self.0.lock().unwrap().push(format!("{name} {}", attempt.number()));
                Ok::<_, StatusCode>(())
            };
            attempt.step(name, effect).await.unwrap();
            if !attempt.is_takeover() {
                return StatusCode::BAD_GATEWAY.into_response();
            }
        }
        "done".into_response()
    }

    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

struct Shop {
    layer: IdempotencyLayer<BoxStore>,
    admin: Admin<BoxStore>,
    app: App,
    effects: Effects,
}

impl Shop {
    fn open(store: &BoxStore, ttl: Duration, encrypts: bool) -> Self {
        let mut builder = IdempotencyLayer::builder(store.clone(), Workspace::named("acme"));
        let mut admin = Admin::new(store.clone());
        if encrypts {
            builder = builder.encrypt(Keyring::new([7; 32]));
            admin = admin.encrypt(Keyring::new([7; 32]));
        }
        let layer = builder.ttl(ttl).track_unfinished(MONTH).build().unwrap();
        let effects = Effects::default();
        let handler = effects.clone();
        let handler = move |_, request| handler.clone().checkout(attempt(&request));
        Self { app: App::new(layer.clone(), handler), layer, admin, effects }
    }

    async fn inspect(&self, key: &str) -> RecordInfo {
        self.layer.store().inspect(&RecordId::new("acme", key)).await.unwrap().unwrap()
    }

    async fn half_done(&self, key: &str) -> RecordInfo {
        self.app.send(post(key)).await.is("502 ");
        self.inspect(key).await
    }

    async fn resume(&self, seen: &RecordInfo) -> bool {
        let effects = self.effects.clone();
        let work = async |attempt| Ok::<_, Infallible>(effects.checkout(attempt).await);
        self.layer.resume(seen, work).await.is_ok()
    }
}

async fn a_record_outlives_its_ttl_and_is_resumed(store: BoxStore) {
    for (key, encrypts) in [("clear-key", false), ("secret-key", true)] {
        let first = Shop::open(&store, BRIEF, encrypts);
        first.half_done(key).await;
        tokio::time::sleep(5 * BRIEF).await;

        let shop = Shop::open(&store, DAY, encrypts);
        let seen = shop.inspect(key).await;
        assert_expires_in(&seen, MONTH);
        let label = shop.admin.label(&seen).unwrap().unwrap();
        assert_eq!(
            (label.workspace(), label.key(), label.operation()),
            (Some("acme"), Some(key), "POST /")
        );
        let stored = String::from_utf8_lossy(seen.record().steps().unwrap().as_bytes());
        assert_eq!(stored.contains(key), !encrypts);

        assert!(shop.resume(&seen).await);
        shop.app.send(post(key)).await.is("200 done (replay)");
        assert_eq!([first.effects.take(), shop.effects.take()], [["charge 1"], ["sms 2"]]);
        assert_expires_in(&shop.inspect(key).await, DAY);
    }
}

async fn of_two_reconcilers_and_a_retry_one_runs(store: BoxStore) {
    for round in 0..10 {
        let (shop, key) = (Shop::open(&store, DAY, round % 2 == 1), &round.to_string());
        let seen = shop.half_done(key).await;
        let retry = settled(|| shop.app.send(post(key)));
        let (first, second, retry) = join3(shop.resume(&seen), shop.resume(&seen), retry).await;
        assert_eq!(retry.text(), "done");
        assert_eq!([first, second, !retry.is_replay()].iter().filter(|ran| **ran).count(), 1);
        assert_eq!(shop.effects.take(), ["charge 1", "sms 2"]);
    }
}

async fn tracked_and_plain_calls_that_come_together_keep_their_terms(store: BoxStore) {
    let life = async |number: usize| {
        let claim = claim(&number.to_string()).with_ttl(2 * DAY);
        let claim = if number.is_multiple_of(2) { tracked(claim) } else { claim };
        let inspect = async || store.inspect(claim.id()).await.unwrap().unwrap();
        assert_eq!(store.claim(&claim).await.unwrap(), ClaimOutcome::granted(1));
        assert!(store.renew(&claim).await.unwrap().applied());
        let running = inspect().await;
        assert_eq!(running.record().steps(), claim.label());
        assert_expires_in(&running, claim.tracked_for().unwrap_or(2 * DAY));

        // Only a tracked record takes its TTL from the completion.
        let (late, response) = (claim.clone().with_ttl(DAY), StoredResponse::from_bytes("x"));
        assert!(store.complete(&late, &response).await.unwrap().applied());
        assert_expires_in(&inspect().await, claim.tracked_for().map_or(2 * DAY, |_| DAY));
    };
    join_all((0..100).map(life)).await;
}

async fn a_renewal_keeps_a_record_whose_time_is_running_out(store: BoxStore) {
    let claim = claim("k").with_tracking(2 * DAY, None);
    store.claim(&claim).await.unwrap();
    assert!(store.renew(&tracked(claim.clone())).await.unwrap().applied());
    let seen = store.inspect(claim.id()).await.unwrap().unwrap();
    assert_expires_in(&seen, MONTH);
    assert_eq!(seen.record().steps(), None);
}

macro_rules! on_each_store {
    ($($test:ident),+) => {$(
        mod $test {
            use super::*;

            async fn on(url: &str) {
                $test(BoxStore::connect(url).await.unwrap()).await;
            }

            #[tokio::test]
            async fn redis() {
                on(&Redis::start("").url()).await;
            }

            #[tokio::test]
            async fn postgres() {
                on(&Postgres::shared().database().await).await;
            }

            #[tokio::test]
            async fn sqlite() {
                let scratch = Scratch::new();
                on(&format!("sqlite:{}", scratch.file("store.db"))).await;
            }
        }
    )+};
}

on_each_store!(
    a_record_outlives_its_ttl_and_is_resumed,
    of_two_reconcilers_and_a_retry_one_runs,
    tracked_and_plain_calls_that_come_together_keep_their_terms,
    a_renewal_keeps_a_record_whose_time_is_running_out
);
