//! Strikes a pair with a reconciler each, half of whose callers never return.

use std::{fs, time::Duration};

use tokio::{
    task::{JoinHandle, JoinSet},
    time::{Instant, sleep, timeout},
};
use tower_idempotency::{
    BoxStore, IdempotencyStore,
    store::{RecordId, RecordInfo, RecordState},
};

use super::{
    audit::{History, Visit},
    caller::{Answer, Cart, Returns, TTL},
    person::Person,
};
use crate::{
    checkout::{
        Blow, Store,
        pair::{BOTH, Pair},
    },
    support::{SECOND, eventually},
};

/// Leases grow while the machine is too busy for an attempt to reach its point in one.
const SHORTEST_LEASE: Duration = Duration::from_millis(500);
const LONGEST_LEASE: Duration = Duration::from_secs(5);
/// Blows wait for the reconcilers, so that a slow machine does not fall ever further behind.
const MAX_UNFINISHED: usize = 10;
/// Faults that only a person can get past, and the points at which they strike.
const HOPELESS: [(&str, &[&str]); 4] = [
    ("panic", &["charge-made"]),
    ("hang", &["charge-begun"]),
    ("fail", &["order-begun", "giving-up"]),
    ("panic", &["before-response"]),
];

#[derive(Clone, Copy, Debug)]
pub(super) enum Aim {
    /// A request's attempt, held at this point.
    Handler(&'static str),
    /// A reconciler's.
    Reconciler(&'static str),
    Anywhere,
}

pub(super) struct Striker {
    pair: Pair,
    lease: Duration,
    store: BoxStore,
    callers: JoinSet<Visit>,
    /// How many more callers have returned than have not.
    surplus: i32,
    person: Person,
    /// These are left among the others until the end.
    hopeless: Vec<RecordId>,
    history: History,
}

impl Striker {
    pub(super) async fn start(kind: Store, encrypts: bool) -> Self {
        let ttl = TTL.as_millis().to_string();
        let options = ["--ttl", &ttl, "--reconcile-every", "100"];
        let options = [&options[..], &["--deadline", "2500", "--max-tries", "5"]].concat();
        let pair = Pair::new(kind, encrypts, &options).await;
        let store = BoxStore::connect(&pair.url).await.unwrap();
        let (callers, surplus, person, hopeless, history) = Default::default();
        let lease = 2 * SHORTEST_LEASE;
        let mut striker = Self { pair, lease, store, callers, surplus, person, hopeless, history };
        striker.restart(&BOTH);
        striker
    }

    pub(super) async fn strike(&mut self, blow: Blow, aim: Aim) {
        self.wait_for_reconcilers(MAX_UNFINISHED).await;
        for _ in 0..2 {
            self.add_bystander();
        }
        let (victim, held) = match aim {
            Aim::Anywhere => {
                sleep(Duration::from_micros(fastrand::u64(..40_000))).await;
                (fastrand::usize(..2), None)
            }
            Aim::Handler(_) => self.hold(aim, None).await,
            Aim::Reconciler(_) => self.hold(aim, Some(Returns::AtOnce)).await,
        };
        match blow {
            Blow::Kill => {
                self.lease = SHORTEST_LEASE.max(self.lease * 3 / 4);
                self.restart(&[victim]);
            }
            Blow::Pause => self.pause(victim, held).await,
        }
    }

    /// Both instances die with checkouts half done, and stay down until a TTL has passed.
    pub(super) async fn outage(&mut self) {
        let (_, left) = self.hold(Aim::Handler("charge-made"), Some(Returns::Never)).await;
        let (_, late) = self.hold(Aim::Handler("sms-sent"), Some(Returns::AfterTtl)).await;
        self.kill(&BOTH);
        let mut half_done = Vec::new();
        for cart in [left, late].into_iter().flatten() {
            if self.is_unfinished(&cart).await == Some(true) {
                half_done.push(cart);
            }
        }
        sleep(self.lease + TTL * 5 / 4).await;
        for cart in half_done {
            let is_kept = eventually("the store", || self.is_unfinished(&cart)).await;
            assert!(is_kept, "{cart} has expired half done");
            self.history.outlived_ttl += 1;
        }
        self.restart(&BOTH);
    }

    pub(super) async fn add_hopeless(&mut self) {
        for (fault, points) in HOPELESS {
            let cart = Cart::new();
            for point in points {
                let file = self.pair.books.file(&format!("faults/{}.{point}", cart.name));
                fs::write(file, fault).unwrap();
            }
            self.hopeless.push(RecordId::new("", &cart.name));
            let shop = self.pair.instance(fastrand::usize(..2));
            let send = || cart.send(shop.address, &[("fail-at", "charge-begun")]);
            // Under load a request can be refused before it has saved its input.
            eventually("a failed charge", || async {
                send().await;
                let is_there =
                    |line: &str| line.contains(&cart.name) && line.ends_with("charge-begun");
                let outputs = BOTH.map(|index| self.pair.instance(index).process.output());
                outputs.iter().flat_map(|it| it.lines()).any(is_there).then_some(())
            })
            .await;
            let first = tokio::spawn(async { None });
            self.follow(cart, first, Some(Returns::Never));
        }
    }

    /// A checkout that is hit wherever it happens to be.
    fn add_bystander(&mut self) {
        let cart = Cart { is_declined: fastrand::u8(..10) == 0, ..Cart::new() };
        if fastrand::u8(..8) == 0 {
            self.put(&format!("sold-out/{}", cart.name));
        }
        if fastrand::u8(..4) == 0 {
            self.put(&format!("late/{}", cart.name));
            self.history.late_carts += 1;
        }
        let first = tokio::spawn(cart.send(self.pair.instance(fastrand::usize(..2)).address, &[]));
        self.follow(cart, first, None);
    }

    /// Unless `returns` is given, it is chosen so that half of all callers never do.
    fn follow(&mut self, cart: Cart, first: JoinHandle<Option<Answer>>, returns: Option<Returns>) {
        let returns = returns.unwrap_or(match self.surplus {
            1.. => Returns::Never,
            _ if fastrand::bool() => Returns::AtOnce,
            _ => Returns::AfterTtl,
        });
        self.surplus += if returns == Returns::Never { -1 } else { 1 };
        let addresses = self.pair.addresses.clone();
        self.callers.spawn(async move {
            // A bystander's first request must not be overtaken by its own retry.
            let mut first = first;
            let early = timeout(SECOND / 5, &mut first).await;
            let last = cart.come_back(returns, &addresses).await;
            let first = match early {
                Ok(first) => first,
                Err(_) => first.await,
            };
            Visit { cart, returns, answers: first.unwrap().into_iter().chain(last).collect() }
        });
    }

    /// Returns the instance on which an attempt now waits at its point, and that attempt's cart.
    async fn hold(&mut self, aim: Aim, returns: Option<Returns>) -> (usize, Option<String>) {
        // Under load an attempt can be refused, or lose its lease, before it gets there.
        for _ in 0..20 {
            let cart = Cart::new();
            let (name, sold_out) = (cart.name.clone(), format!("sold-out/{}", cart.name));
            let (point, header) = match aim {
                Aim::Handler(point) => (point, Some(("hold-at", point))),
                Aim::Reconciler(point @ "order-made") => (point, Some(("fail-at", "before-order"))),
                Aim::Reconciler(point @ "sms-asked") => (point, Some(("fail-at", "sms-sent"))),
                Aim::Reconciler(point) => (point, None),
                Aim::Anywhere => unreachable!(),
            };
            if header.is_none() {
                self.put(&sold_out);
            }
            if matches!(aim, Aim::Reconciler(_)) {
                self.put(&format!("holds/{name}.{point}"));
            }
            let address = self.pair.instance(fastrand::usize(..2)).address;
            let first = tokio::spawn(cart.send(address, header.as_slice()));
            let id = RecordId::new("", &name).to_string();
            let end = format!(" is held at {point}");
            let holder = eventually(&format!("{name}{end}"), || async {
                let is_over = first.is_finished() && self.is_unfinished(&name).await == Some(false);
                // Or the reconcilers can use up their tries.
                let is_over = is_over || self.person.alerts(&self.pair).concat().contains(&id);
                let holder = (0..2).find(|&index| {
                    let output = self.pair.instance(index).process.output();
                    output.lines().any(|line| line.starts_with(&name) && line.ends_with(&end))
                });
                (holder.is_some() || is_over).then_some(holder)
            })
            .await;

            // From here the order could be written, so the caller's retry races the refund.
            let _ = fs::remove_file(self.pair.books.file(&sold_out));
            let _ = fs::remove_file(self.pair.books.file(&format!("holds/{name}.{point}")));
            self.follow(cart, first, returns);
            if let Some(holder) = holder {
                self.history.held.insert(name.clone(), point);
                return (holder, Some(name));
            }
            self.lengthen_leases();
        }
        panic!("no attempt reached {aim:?}");
    }

    async fn pause(&mut self, victim: usize, held: Option<String>) {
        let is_overtaken = async {
            let Some(cart) = held else { return false };
            // Bounded, since a paused process may hold SQLite's write lock.
            let is_finished =
                async || (self.is_unfinished(&cart).await == Some(false)).then_some(());
            timeout(SECOND, eventually("a takeover", is_finished)).await.is_ok()
        };
        let (_, is_overtaken) = self.pair.pause(victim, self.lease, is_overtaken).await;
        self.history.overtaken_while_paused += usize::from(is_overtaken);
    }

    fn put(&self, file: &str) {
        fs::write(self.pair.books.file(file), "").unwrap();
    }

    fn kill(&mut self, victims: &[usize]) {
        for &victim in victims {
            self.pair.kill(victim);
        }
    }

    fn restart(&mut self, victims: &[usize]) {
        self.kill(victims);
        for &victim in victims {
            self.pair.start(victim, self.lease);
        }
    }

    fn lengthen_leases(&mut self) {
        self.lease = LONGEST_LEASE.min(2 * self.lease);
        self.restart(&BOTH);
    }

    /// `None` if the store does not answer.
    async fn is_unfinished(&self, cart: &str) -> Option<bool> {
        let record = self.store.lookup(&RecordId::new("", cart)).await.ok()?;
        Some(record.is_some_and(|record| !matches!(record.state(), RecordState::Finished(_))))
    }

    async fn unfinished(&self) -> Option<Vec<RecordInfo>> {
        let (mut records, mut cursor) = (Vec::new(), None);
        loop {
            let page = self.store.unfinished(cursor.as_deref(), 100).await.ok()?;
            records.extend_from_slice(page.records());
            let Some(next) = page.next() else { return Some(records) };
            cursor = Some(next.to_owned());
        }
    }

    /// Settles the records that are said to need a person. Returns how many were unfinished.
    async fn attend(&mut self) -> Option<usize> {
        let mut records = self.unfinished().await?;
        records.retain(|seen| !self.hopeless.contains(seen.id()));
        let alerts = self.person.alerts(&self.pair).concat();
        for seen in records.iter().filter(|seen| alerts.contains(&seen.id().to_string())) {
            self.history.cures.extend(self.person.settle(&self.pair, seen));
        }
        Some(records.len())
    }

    async fn wait_for_reconcilers(&mut self, at_most: usize) {
        let (mut since, mut patience) = (Instant::now(), 6);
        while self.attend().await.is_none_or(|count| count > at_most) {
            sleep(Duration::from_millis(50)).await;
            if since.elapsed() > 3 * LONGEST_LEASE {
                assert!(
                    patience > 0,
                    "left unfinished: {:?}",
                    self.store.unfinished(None, 100).await
                );
                self.lengthen_leases();
                (since, patience) = (Instant::now(), patience - 1);
            }
        }
    }

    pub(super) async fn finish(mut self) -> History {
        self.hopeless.clear();
        // A caller who returns may be waiting for the person too.
        while !self.callers.is_empty() {
            self.wait_for_reconcilers(0).await;
            while let Ok(Some(visit)) = timeout(SECOND / 2, self.callers.join_next()).await {
                self.history.visits.push(visit.unwrap());
            }
        }
        self.wait_for_reconcilers(0).await;
        let runs = self.pair.drain();
        assert_eq!(eventually("the store", || self.unfinished()).await.len(), 0);
        let [charges, refunds, sms] =
            ["charges", "refunds", "sms"].map(|book| self.pair.book(book));
        let orders = self.pair.orders().await;
        History { charges, refunds, orders, sms, runs, ..self.history }
    }
}
