//! One instance of a checkout with tracking: its handler, its callers, its reconciler and its operator.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{body::Body, extract::Request, response::Response};
use http::StatusCode;
use tokio::{task::JoinSet, time::sleep};
use tower::{Layer, ServiceExt, service_fn};
use tower_idempotency::{
    Attempt, BoxStore, IdempotencyLayer, StepError, Workspace,
    admin::{Admin, Contents, Finding},
    store::{RecordId, RecordInfo, RecordState},
};

use super::books::Books;
use crate::{
    access::Access,
    link::Link,
    support::{Reply, request},
    world::{DEADLINE, LEASE, World, millis},
};

pub(super) const TTL: Duration = Duration::from_secs(90);
const WORKSPACE: &str = "acme";

pub(super) fn id_of(key: &str) -> RecordId {
    RecordId::new(WORKSPACE, key)
}

#[derive(Clone)]
pub(super) struct Shop {
    pub(super) link: Link,
    layer: IdempotencyLayer<Access>,
    pub(super) admin: Arc<Admin<BoxStore>>,
    books: Arc<Mutex<Books>>,
}

impl Shop {
    pub(super) fn boot(world: &Arc<World>, books: &Arc<Mutex<Books>>, encrypts: bool) -> Self {
        let link = Link::new(world);
        let layer =
            IdempotencyLayer::builder(link.clone().into_access(), Workspace::named(WORKSPACE))
                .lease(LEASE)
                .detached_deadline(DEADLINE)
                .ttl(TTL)
                .track_unfinished(100 * TTL)
                .on_lapse(world.log(|history, _| history.on_lapse));
        let admin = Admin::new(world.store.clone()).ttl(TTL);
        let (layer, admin) = match encrypts {
            // A rotation is under way, so each instance writes with either secret.
            #[cfg(feature = "encryption")]
            true => {
                let own = world.draw(|random| random.u8(..2));
                let keyring =
                    || tower_idempotency::Keyring::new([own; 32]).also_read([1 - own; 32]);
                (layer.encrypt(keyring()), admin.encrypt(keyring()))
            }
            _ => (layer, admin),
        };
        Self { link, layer: layer.build().unwrap(), admin: Arc::new(admin), books: books.clone() }
    }

    pub(super) fn books<T>(&self, write: impl FnOnce(&mut Books) -> T) -> T {
        write(&mut self.books.lock().unwrap())
    }

    /// Takes some time, and sometimes fails.
    async fn work(&self) -> Result<(), ()> {
        let world = &self.link.world;
        let (time, is_unlucky) =
            world.draw(|random| (millis(random, LEASE / 3), random.u8(..6) == 0));
        sleep(time).await;
        self.link.awake().await;
        if is_unlucky && !self.books(|books| books.is_healed) { Err(()) } else { Ok(()) }
    }

    async fn checkout(self, attempt: Attempt, key: String) -> Result<Response, StepError<()>> {
        self.work().await.map_err(StepError::Failed)?;
        let key = attempt.input(key).await.map_err(StepError::Rejected)?;
        let number = attempt.number();
        self.books(|books| {
            let is_new = books.order(&key).attempts.insert(number);
            books.expect(is_new, "two attempts had one number");
        });
        let charge = async |provider_key| {
            self.work().await?;
            self.books(|books| books.order(&key).charges.insert(provider_key));
            self.work().await
        };
        attempt.step("charge", charge).await?;
        let text = async || {
            self.work().await?;
            self.books(|books| {
                let order = books.order(&key);
                (number > order.closed_attempt).then(|| order.texts += 1).ok_or(())
            })?;
            self.work().await
        };
        attempt.step_once("sms", text).await?;
        Ok(Response::new(Body::from(key)))
    }

    pub(super) async fn call(self, key: String) {
        let shop = self.clone();
        let handler = service_fn(move |request: Request<_>| {
            let attempt = request.extensions().get::<Attempt>().unwrap().clone();
            let input = attempt.key_str().unwrap().to_owned();
            let checkout = shop.clone().checkout(attempt, input);
            async { Ok::<_, Infallible>(checkout.await.unwrap_or_else(|_| failure())) }
        });
        let response = self.layer.layer(handler).oneshot(request(
            "POST /orders",
            &[("idempotency-key", &key)],
            "",
        ));
        let reply = Reply::read(response.await.unwrap()).await;
        self.books(|books| {
            books
                .expect(!reply.status.is_success() || reply.body == key, "another order's response")
        });
    }

    /// Leaves an unfinished record of another operation under `key`.
    pub(super) async fn begin_refund(&self, key: &str) {
        let handler = service_fn(async |request: Request<_>| {
            request.extensions().get::<Attempt>().unwrap().mark_effect();
            Ok::<_, Infallible>(failure())
        });
        let refund = request("POST /refunds", &[("idempotency-key", key)], "");
        Reply::read(self.layer.layer(handler).oneshot(refund).await.unwrap()).await;
    }

    /// It runs until the set is dropped.
    pub(super) fn start_reconciler(&self) -> JoinSet<()> {
        let shop = self.clone();
        let finish = move |attempt, key: String| {
            shop.books(|books| {
                let is_finished = books.order(&key).is_finished;
                books.expect(!is_finished, "a finished request was resumed");
                books.count("requests resumed");
            });
            shop.clone().checkout(attempt, key)
        };
        let reconciler = self.layer.reconciler().on("POST /orders", finish);
        let rounds = reconciler.every(2 * LEASE).deadline(2 * LEASE).run();
        JoinSet::from_iter([async { rounds.await.unwrap() }])
    }

    /// Does what the reconciler leaves to a person.
    pub(super) async fn attend(self, seen: RecordInfo) {
        if *seen.record().state() != RecordState::Lapsed {
            return;
        }
        let Some(label) = self.admin.label(&seen).unwrap() else {
            return self.books(|books| books.expect(false, "a tracked record has no label"));
        };
        let key = label.key().unwrap().to_owned();
        let Contents::Steps(steps) = self.admin.read(&seen).unwrap() else { panic!("{seen:?}") };
        self.link.awake().await;
        self.books(|books| books.expect(id_of(&key) == *seen.id(), "a label of another key"));

        if steps.iter().any(|step| step.is_unknown()) {
            let finding = self.ask_gateway(&key, seen.record().attempt());
            let is_done = self.admin.resolve(&seen, finding).await.is_ok();
            self.books(|books| {
                books.count(if is_done { "steps resolved" } else { "findings refused" })
            });
        }
    }

    fn ask_gateway(&self, key: &str, attempt: u32) -> Finding {
        self.books(|books| {
            let order = books.order(key);
            order.closed_attempt = order.closed_attempt.max(attempt);
            match order.texts {
                0 => Finding::step_no_effect("sms"),
                _ => Finding::step_value("sms", &()),
            }
        })
    }
}

fn failure() -> Response {
    Response::builder().status(StatusCode::BAD_GATEWAY).body(Body::empty()).unwrap()
}
