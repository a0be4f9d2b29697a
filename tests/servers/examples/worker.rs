//! The `worker` example on a real stream, with a gateway that counts what it is sent.

use std::{
    collections::BTreeMap,
    process::Command,
    sync::{Arc, Mutex},
    time::Duration,
};

use redis::{Value, from_redis_value};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
    task::block_in_place,
    time::sleep,
};

use crate::{
    harness::{Process, Redis, Scratch, executable, free_port},
    support::eventually,
};

type Fields = BTreeMap<String, String>;

struct Site {
    redis: Redis,
    scratch: Scratch,
    gateway_port: u16,
    /// The order of each SMS.
    sent: Arc<Mutex<Vec<String>>>,
}

impl Site {
    fn new() -> Self {
        Self {
            redis: Redis::start(""),
            scratch: Scratch::new(),
            gateway_port: free_port(),
            sent: Arc::default(),
        }
    }

    /// Until now, connections are refused. It never answers for an order named `hung`.
    async fn open_gateway(&self) {
        let listener = TcpListener::bind(("127.0.0.1", self.gateway_port)).await.unwrap();
        let sent = self.sent.clone();
        tokio::spawn(async move {
            loop {
                let (connection, sent) = (listener.accept().await.unwrap().0, sent.clone());
                tokio::spawn(async move {
                    let (mut connection, mut line) = (BufReader::new(connection), String::new());
                    connection.read_line(&mut line).await.ok()?;
                    let order = line.split_once(':')?.0;
                    sent.lock().unwrap().push(order.into());
                    sleep(Duration::from_millis(if order == "hung" { 1 << 30 } else { 10 })).await;
                    connection.write_all(b"\n").await.ok()
                });
            }
        });
    }

    fn worker(&self, max_attempts: u32) -> Process {
        let mut command = Command::new(executable("worker"));
        command.args(["--redis", &self.redis.url(), "--lease", "1000"]);
        command.args(["--gateway", &format!("127.0.0.1:{}", self.gateway_port)]);
        command.args(["--max-attempts", &max_attempts.to_string()]);
        block_in_place(|| Process::start(&mut command, &self.scratch, "KILL", "XRANGE"))
    }

    fn add(&self, order: &str) {
        self.redis.ask::<String>(&format!("XADD receipts * tenant acme order {order} text Thanks"));
    }

    fn times_sent(&self, order: &str) -> usize {
        self.sent.lock().unwrap().iter().filter(|sent| *sent == order).count()
    }

    /// Waits until every message is acknowledged, and returns the dead letters.
    async fn settled(&self) -> Vec<Fields> {
        let is_settled = || {
            let groups: Vec<BTreeMap<String, Value>> = self.redis.ask("XINFO GROUPS receipts");
            let stream: BTreeMap<String, Value> = self.redis.ask("XINFO STREAM receipts");
            groups[0]["pending"] == Value::Int(0)
                && groups[0]["last-delivered-id"] == stream["last-generated-id"]
        };
        eventually("an empty queue", async || is_settled().then_some(())).await;
        let entries: Vec<Value> = self.redis.ask("XRANGE receipts:dead - +");
        entries.into_iter().map(|it| from_redis_value::<(String, Fields)>(it).unwrap().1).collect()
    }
}

async fn until_printed(worker: &Process, words: &str) {
    eventually(words, async || worker.output().contains(words).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn killed_workers_lose_no_message_and_send_none_twice() {
    let site = Site::new();
    site.open_gateway().await;
    let mut workers = [site.worker(50), site.worker(50)];
    let orders: Vec<_> = (0..120).map(|number| format!("order-{number}")).collect();
    for batch in orders.chunks(6) {
        batch.iter().chain(batch).for_each(|order| site.add(order));
        sleep(Duration::from_millis(fastrand::u64(..30))).await;
        let victim = &mut workers[fastrand::usize(..2)];
        victim.kill();
        *victim = site.worker(50);
    }
    let dead = site.settled().await;
    for order in &orders {
        let is_dead = dead.iter().any(|letter| letter["order"] == *order);
        assert!(
            matches!((site.times_sent(order), is_dead), (1, _) | (0, true)),
            "{order}: {dead:?}"
        );
    }
    assert!(dead.iter().all(|letter| letter["reason"].contains("\"sms\"")), "{dead:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_job_keeps_its_message_and_one_killed_in_its_sms_is_set_aside() {
    let site = Site::new();
    site.open_gateway().await;
    site.add("hung");
    let mut doomed = site.worker(2);
    eventually("the SMS", async || (site.times_sent("hung") == 1).then_some(())).await;

    let other = site.worker(2);
    let has_waited = || other.output().matches("must wait").count() >= 2;
    eventually("two deliveries", async || has_waited().then_some(())).await;
    doomed.kill();
    let [letter] = &site.settled().await[..] else { panic!("{}", other.output()) };
    assert!(letter["reason"].contains("\"sms\""), "{letter:?}");
    assert_eq!((&*letter["text"], site.times_sent("hung")), ("Thanks", 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_connection_is_tried_again_up_to_the_cap() {
    let site = Site::new();
    let worker = site.worker(3);
    site.add("capped");
    site.redis.ask::<String>("XADD receipts * order malformed");
    let dead = site.settled().await;
    let letter = |order| dead.iter().find(|letter| letter["order"] == order).unwrap();
    assert!(letter("malformed")["reason"].contains("needs a tenant"), "{dead:?}");
    assert!(letter("capped")["reason"].contains("refused"), "{dead:?}");
    assert_eq!(worker.output().matches("will be delivered again").count(), 2);
    drop(worker);

    // A dead letter can be added again, and an outage that ends in time costs nothing.
    let worker = site.worker(50);
    site.add("capped");
    until_printed(&worker, "will be delivered again").await;
    site.open_gateway().await;
    assert_eq!((site.settled().await.len(), site.times_sent("capped")), (2, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receipt_is_remembered_for_a_message_that_comes_again_weeks_later() {
    let site = Site::new();
    site.open_gateway().await;
    let worker = site.worker(5);
    site.add("order-1");
    until_printed(&worker, "is done").await;
    let records: Vec<String> = site.redis.ask("KEYS idempotency:*");
    let days = site.redis.ask::<u64>(&format!("TTL {}", records[0])) / 86_400;
    assert!(days >= 29, "forgotten after {days} days");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_whose_workers_all_died_is_set_aside_without_running() {
    let site = Site::new();
    site.open_gateway().await;
    site.redis.ask::<()>("XGROUP CREATE receipts workers 0 MKSTREAM");
    site.add("fatal");
    site.redis.ask::<Value>("XREADGROUP GROUP workers dead STREAMS receipts >");
    let _worker = site.worker(1);
    assert!(site.settled().await[0]["reason"].contains("no worker lived"));
    assert_eq!(site.times_sent("fatal"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_that_cannot_be_set_aside_is_not_acknowledged() {
    let site = Site::new();
    site.redis.ask::<()>("SET receipts:dead no-stream");
    site.redis.ask::<String>("XADD receipts * order malformed");
    let mut worker = site.worker(1);
    until_printed(&worker, "error: ").await;
    assert!(!worker.wait().success());
    assert_eq!(site.redis.ask::<Vec<Value>>("XPENDING receipts workers")[0], Value::Int(1));
}

#[test]
fn without_redis_it_says_how_to_start_one() {
    let url = format!("redis://127.0.0.1:{}", free_port());
    let output = Command::new(executable("worker")).args(["--redis", &url]).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && error.contains("To start Redis: redis-server"), "{error}");
}
