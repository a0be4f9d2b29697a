//! The traffic of a move, and what each checkout has been told.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::{StreamExt, future::join, stream};
use serde_json::Value;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep},
};

use crate::{
    checkout::{
        POINTS,
        caller::{Addresses, purchase},
    },
    harness::Example,
    support::{eventually, send_to},
};

pub(super) const TTL: Duration = Duration::from_secs(8);
const BETWEEN_CHECKOUTS: Duration = Duration::from_millis(60);
/// New checkouts wait for these, so that a slow machine does not fall ever further behind.
const MAX_OPEN: usize = 12;

type Stage = &'static str;

#[derive(Debug)]
pub(super) struct Checkout {
    /// Its record lasts for a TTL from here at least.
    sent: Instant,
    /// The stage whose handler answered, if a caller's request ran it.
    ran_in: Option<Stage>,
    pub(super) receipt: Option<Value>,
    /// Those within the TTL that were not replays.
    pub(super) fresh_answers: usize,
    has_replayed: bool,
}

#[derive(Default)]
struct State {
    checkouts: BTreeMap<String, Checkout>,
    stages: [Stage; 2],
    replays: BTreeMap<(Stage, Stage), usize>,
    is_over: bool,
}

pub(super) struct Callers {
    addresses: Addresses,
    state: Mutex<State>,
}

impl Callers {
    pub(super) fn new(addresses: Addresses) -> Arc<Self> {
        Arc::new(Self { addresses, state: Mutex::default() })
    }

    fn with<T>(&self, read: impl FnOnce(&mut State) -> T) -> T {
        read(&mut self.state.lock().unwrap())
    }

    pub(super) fn note_stages(&self, stages: [Stage; 2]) {
        self.with(|state| state.stages = stages);
    }

    pub(super) fn carts(&self) -> Vec<String> {
        self.carts_that(|_| true)
    }

    fn carts_that(&self, fit: impl Fn(&Checkout) -> bool) -> Vec<String> {
        self.with(|state| {
            state.checkouts.iter().filter(|(_, it)| fit(it)).map(|(cart, _)| cart.clone()).collect()
        })
    }

    pub(super) fn replays(&self) -> BTreeMap<(Stage, Stage), usize> {
        self.with(|state| state.replays.clone())
    }

    pub(super) fn take_checkouts(&self) -> BTreeMap<String, Checkout> {
        self.with(|state| std::mem::take(&mut state.checkouts))
    }

    fn new_cart(&self) -> String {
        let (cart, sent) = (format!("{:016x}", fastrand::u64(..)), Instant::now());
        let new =
            Checkout { sent, ran_in: None, receipt: None, fresh_answers: 0, has_replayed: false };
        self.with(|state| state.checkouts.insert(cart.clone(), new));
        cart
    }

    /// Judges the reply by the earlier ones. Returns whether it has the order, or `None` if
    /// the caller should retry.
    async fn send(&self, index: usize, cart: &str, headers: &[(&str, &str)]) -> Option<bool> {
        let address: SocketAddr = self.addresses.lock().unwrap()[index]?;
        let (stage, had_replayed) =
            self.with(|state| (state.stages[index], state.checkouts[cart].has_replayed));
        let reply = send_to(address, purchase(cart, headers)).await.ok()?;
        self.with(|State { checkouts, replays, .. }| {
            let checkout = checkouts.get_mut(cart).unwrap();
            let is_live = checkout.sent.elapsed() < TTL;
            let is_lost = is_live && had_replayed && !reply.is_replay() && reply.status != 503;
            assert!(!is_lost, "{stage} lost the record of {cart}: {checkout:?}, {reply:?}");
            if reply.status != 201 {
                assert!(matches!(reply.status.as_u16(), 409 | 412 | 500 | 503), "{reply:?}");
                // Each retry would put off the reconciler, which alone can ask about the SMS.
                return (reply.status == 412).then_some(false);
            }
            let first = checkout.receipt.get_or_insert(reply.json());
            assert!(!is_live || *first == reply.json(), "{cart}: {first}, and then {reply:?}");
            if reply.is_replay() {
                checkout.has_replayed = true;
                *replays.entry((checkout.ran_in.unwrap_or("unknown"), stage)).or_default() += 1;
            } else {
                checkout.ran_in.get_or_insert(stage);
                checkout.fresh_answers += usize::from(is_live);
            }
            Some(true)
        })
    }

    async fn retry(&self, cart: &str) {
        let since = Instant::now();
        eventually(&format!("an answer for {cart}"), || async {
            sleep(Duration::from_millis(fastrand::u64(..100)) + since.elapsed() / 3).await;
            self.send(fastrand::usize(..2), cart, &[]).await
        })
        .await;
    }

    /// One caller in five fails after the charge and leaves. The others send their checkout twice at once.
    async fn shop(&self) {
        let cart = self.new_cart();
        if fastrand::u8(..5) == 0 {
            self.send(fastrand::usize(..2), &cart, &[("fail-at", "before-order")]).await;
        } else {
            join(self.retry(&cart), self.retry(&cart)).await;
        }
    }

    /// Returns once some checkouts have been answered.
    pub(super) async fn start(self: &Arc<Self>) -> JoinHandle<()> {
        let this = self.clone();
        let traffic = tokio::spawn(async move {
            let arrivals = stream::repeat(()).then(|()| sleep(BETWEEN_CHECKOUTS));
            let arrivals =
                arrivals.take_while(|()| std::future::ready(!this.with(|it| it.is_over)));
            arrivals.for_each_concurrent(MAX_OPEN, |()| this.shop()).await;
        });
        let answered = async || self.carts_that(|it| it.receipt.is_some()).into_iter().nth(10);
        eventually("the first answers", answered).await;
        traffic
    }

    pub(super) async fn stop(&self, traffic: JoinHandle<()>) {
        self.with(|state| state.is_over = true);
        traffic.await.unwrap();
    }

    /// Leaves a checkout at a random point on an instance that is about to be killed.
    pub(super) async fn hold_one(&self, instance: &Example) {
        sleep(Duration::from_millis(fastrand::u64(100..400))).await;
        // These two points are inside a transaction, and the orders are in a book.
        let points =
            POINTS.iter().filter(|at| !matches!(**at, "order-inserted" | "order-uncommitted"));
        let (cart, point) = (self.new_cart(), *fastrand::choice(Vec::from_iter(points)).unwrap());
        let held = tokio::spawn(send_to(instance.address, purchase(&cart, &[("hold-at", point)])));
        let line = format!("> {cart} 1 {point}\n");
        let is_there = async || held.is_finished() || instance.process.output().contains(&line);
        eventually(&line, || async { is_there().await.then_some(()) }).await;
    }

    /// Asks one instance for every checkout that has been answered and whose TTL lasts.
    pub(super) async fn replay_all(&self, index: usize) {
        let carts = self.carts_that(|it| it.receipt.is_some() && it.sent.elapsed() < TTL);
        let replay =
            async |cart: &String| _ = eventually(cart, || self.send(index, cart, &[])).await;
        stream::iter(&carts).for_each_concurrent(8, replay).await;
    }

    /// Those who had left return for their answers.
    pub(super) async fn come_back(&self) {
        let carts = self.carts_that(|it| it.receipt.is_none());
        stream::iter(&carts).for_each_concurrent(MAX_OPEN, |cart| self.retry(cart)).await;
    }
}
