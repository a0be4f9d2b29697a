//! Strikes a pair whose callers all retry.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::{
    audit::{History, Hit, read_runs},
    caller::{Answer, purchase, retry, retry_twice},
    pair::{BOTH, Pair},
    stores::Store,
};
use crate::support::{SECOND, eventually, send_to};

/// Load alone can make so short a lease lapse. No check assumes that it does not, and leases
/// grow while the machine is too busy to get a checkout done in one.
const SHORTEST_LEASE: Duration = Duration::from_millis(400);
const LONGEST_LEASE: Duration = Duration::from_secs(5);
/// Blows wait for the callers, so that a slow machine does not fall ever further behind.
const MAX_OPEN_CHECKOUTS: usize = 6;

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Blow {
    Kill,
    Pause,
}

pub(super) struct Striker {
    pair: Pair,
    leases: [Duration; 2],
    open: JoinSet<(String, Answer)>,
    answers: BTreeMap<String, Answer>,
    hits: Vec<Hit>,
    /// How long the last held attempt took to reach its point.
    pace: Duration,
}

fn new_cart() -> String {
    format!("{:016x}", fastrand::u64(..))
}

impl Striker {
    pub(super) async fn start(store: Store, encrypts: bool) -> Self {
        let mut pair = Pair::new(store, encrypts, &[]).await;
        let leases = [4 * SHORTEST_LEASE; 2];
        for index in BOTH {
            pair.start(index, leases[index]);
        }
        let (open, answers, hits, pace) = Default::default();
        Self { pair, leases, open, answers, hits, pace }
    }

    /// Strikes either instance: with an attempt held at `aim`, or else at a random moment.
    pub(super) async fn strike(&mut self, blow: Blow, aim: Option<&str>) {
        self.wait_for_callers(MAX_OPEN_CHECKOUTS).await;
        let victim = fastrand::usize(..2);
        // These checkouts are hit wherever they happen to be.
        let bystanders = if aim.is_some() { 1 } else { 3 };
        for _ in 0..bystanders {
            let (cart, addresses) = (new_cart(), self.pair.addresses.clone());
            self.open.spawn(async move { (cart.clone(), retry_twice(&cart, &addresses).await) });
        }
        let held = match aim {
            Some(point) => Some(self.hold(victim, point).await),
            None => {
                sleep(Duration::from_micros(fastrand::u64(..40_000))).await;
                None
            }
        };
        let (output, is_final) = match blow {
            Blow::Kill => (self.replace(victim, self.next_lease(victim)), true),
            Blow::Pause => self.pause(victim, held.as_deref()).await,
        };
        // Where the blow fell is taken from what the victim printed, and not from the aim.
        if let Some(cart) = held {
            let mut runs = read_runs(&output).into_iter();
            let run = runs.find(|run| run.cart == cart).unwrap();
            assert_eq!(run.status, None, "{run:?} was not held");
            self.hits.push(Hit { blow, point: run.last_point().into(), cart, is_final });
        }
    }

    /// Returns a cart whose attempt on `victim` waits at `point`, while its duplicates are retried.
    async fn hold(&mut self, victim: usize, point: &str) -> String {
        let deadline = Instant::now() + 90 * SECOND;
        // Under load an attempt can be refused, or lose its lease, before it gets there.
        while Instant::now() < deadline {
            let (instance, cart) = (self.pair.instance(victim), new_cart());
            let request = purchase(&cart, &[("hold-at", point)]);
            let sent = Instant::now();
            let first = tokio::spawn(send_to(instance.address, request));
            let line = format!("> {cart} 1 {point}\n");
            let is_held = eventually(&line, || async {
                let is_held = instance.process.output().contains(&line);
                (is_held || first.is_finished()).then_some(is_held)
            })
            .await;

            self.pace = sent.elapsed();

            let (owned, addresses) = (cart.clone(), self.pair.addresses.clone());
            self.open.spawn(async move {
                let answer = retry_twice(&owned, &addresses).await;
                if let Some(first) = first.await.unwrap().ok().and_then(Answer::of) {
                    assert_eq!(first, answer, "{owned}");
                }
                (owned, answer)
            });
            if is_held {
                return cart;
            }
            self.replace_both(self.leases[victim] * 2);
        }
        panic!("no attempt reached {point}");
    }

    fn next_lease(&self, victim: usize) -> Duration {
        (self.leases[victim] * 2 / 3).max(self.pace * 3)
    }

    fn replace_both(&mut self, lease: Duration) {
        self.replace(0, lease);
        self.replace(1, lease);
    }

    /// Kills the instance and starts another. Returns what it had printed.
    fn replace(&mut self, victim: usize, lease: Duration) -> String {
        let output = self.pair.kill(victim);
        self.leases[victim] = lease.clamp(SHORTEST_LEASE, LONGEST_LEASE);
        self.pair.start(victim, self.leases[victim]);
        output
    }

    /// Returns what the instance had printed, and whether the other answered for `held` meanwhile.
    async fn pause(&self, victim: usize, held: Option<&str>) -> (String, bool) {
        let other = self.pair.instance(1 - victim).address;
        let is_overtaken = async {
            let Some(cart) = held else { return false };
            self.overtake(cart, other).await
        };
        self.pair.pause(victim, self.leases[victim], is_overtaken).await
    }

    async fn overtake(&self, cart: &str, other: SocketAddr) -> bool {
        let answer = retry(cart, || Some(other));
        if self.pair.store == Store::Sqlite {
            // The paused instance may hold the file's write lock, and then nobody can take over.
            return timeout(SHORTEST_LEASE, answer).await.is_ok();
        }
        answer.await;
        true
    }

    async fn wait_for_callers(&mut self, at_most: usize) {
        while self.open.len() > at_most {
            match timeout(2 * LONGEST_LEASE, self.open.join_next()).await {
                Ok(answer) => self.answers.extend(answer.map(Result::unwrap)),
                Err(_) => self.replace_both(LONGEST_LEASE),
            }
        }
    }

    pub(super) async fn finish(mut self) -> History {
        self.wait_for_callers(0).await;
        let (runs, orders) = (self.pair.drain(), self.pair.orders().await);
        let [charges, sms] = ["charges", "sms"].map(|book| self.pair.book(book));
        History { answers: self.answers, runs, hits: self.hits, charges, orders, sms }
    }
}
