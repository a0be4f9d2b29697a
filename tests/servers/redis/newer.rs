//! Completions on a server that has `SET … IFEQ`, also beside one that does not.

use axum::extract::Request;
use http::StatusCode;
use redis::{
    Cmd, Pipeline, RedisFuture, Value,
    aio::{ConnectionLike, MultiplexedConnection},
};
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, RedisStore, StepError, Workspace,
    store::{Claim, ClaimOutcome, RecordState, StoredResponse, StoredSteps},
};

use crate::{harness::*, support::*};

fn done() -> StoredResponse {
    StoredResponse::from_bytes(&b"done"[..])
}

async fn connect(server: &Redis) -> RedisStore {
    RedisStore::connect(&server.url()).await.unwrap()
}

async fn multiplexed(server: &Redis) -> MultiplexedConnection {
    let config = redis::AsyncConnectionConfig::new().set_response_timeout(None);
    let client = redis::Client::open(server.url()).unwrap();
    client.get_multiplexed_async_connection_with_config(&config).await.unwrap()
}

async fn granted(store: &RedisStore, claim: Claim) -> Claim {
    assert_eq!(store.claim(&claim).await.unwrap(), ClaimOutcome::granted(1));
    claim
}

async fn finish(store: &RedisStore, claim: &Claim) {
    assert!(store.complete(claim, &done()).await.unwrap().applied());
}

/// By the server's clock.
fn expiry(server: &Redis, claim: &Claim) -> u64 {
    server.ask(&format!("PEXPIRETIME idempotency:{}", claim.id()))
}

fn now(server: &Redis) -> u64 {
    let (seconds, micros): (u64, u64) = server.ask("TIME");
    seconds * 1000 + micros / 1000
}

fn scripts(server: &Redis) -> usize {
    server.calls("evalsha") + server.calls("eval")
}

fn failed_sets(server: &Redis) -> usize {
    let stats = server.ask::<redis::InfoDict>("INFO commandstats");
    let set: String = stats.get("cmdstat_set").unwrap();
    set.split("failed_calls=").nth(1).unwrap().split(',').next().unwrap().parse().unwrap()
}

/// How many commands with `IFEQ` the server gets during `work`.
async fn tries(server: &Redis, work: impl Future) -> usize {
    let mut monitor = server.connection();
    redis::cmd("MONITOR").exec(&mut monitor).unwrap();
    work.await;
    server.ask::<String>("ECHO end");
    let next = || redis::from_redis_value::<String>(monitor.recv_response().unwrap()).unwrap();
    let lines = std::iter::repeat_with(next).take_while(|line| !line.contains("\"ECHO\""));
    lines.filter(|line| line.contains("\"IFEQ\"")).count()
}

#[tokio::test]
#[ignore = "tests/newer-servers/run fetches the server, and then runs this"]
async fn a_plain_request_runs_no_script() {
    let server = Redis::start("");
    let borrowed = RedisStore::builder().with_connection(multiplexed(&server).await).await;
    for store in [connect(&server).await, borrowed.unwrap()] {
        let builder = || IdempotencyLayer::builder(store.clone(), Workspace::single());
        for builder in [builder(), builder().ttl(300 * SECOND), builder().track_unfinished(7 * DAY)]
        {
            let app = App::counting(builder.build().unwrap());
            server.ask::<()>("FLUSHALL");
            server.ask::<()>("CONFIG RESETSTAT");
            app.send(post("k")).await.is("200 run 1");
            app.send(post("k")).await.is("200 run 1 (replay)");
            assert_eq!((server.calls("set"), scripts(&server)), (3, 0));
        }
    }
}

#[tokio::test]
#[ignore = "tests/newer-servers/run fetches the server, and then runs this"]
async fn the_ttl_counts_from_the_claim_unless_the_record_is_tracked() {
    let server = Redis::start("");
    let (store, day) = (connect(&server).await, DAY.as_millis() as u64);
    let label = Some(StoredSteps::from_bytes(&b"label"[..]));
    let tracked = granted(&store, claim("tracked").with_tracking(7 * DAY, label)).await;
    let plain = granted(&store, claim("plain")).await;
    let first_expiry = expiry(&server, &plain);
    server.ask::<()>("CONFIG RESETSTAT");
    tokio::time::sleep(SECOND).await;

    let before = now(&server);
    finish(&store, &plain).await;
    finish(&store, &tracked).await;
    let after = now(&server);
    assert!((first_expiry - 1..=after + day - 999).contains(&expiry(&server, &plain)));
    assert!((before + day..=after + day).contains(&expiry(&server, &tracked)));
    assert_eq!(scripts(&server), 0);
}

#[tokio::test]
#[ignore = "tests/newer-servers/run fetches the server, and then runs this"]
async fn no_round_trip_goes_to_a_guess_that_cannot_be_right() {
    let server = Redis::start("");
    let store = connect(&server).await;
    let app = App::new(layer(store.clone()), |run, request: Request| async move {
        let attempt = request.extensions().get::<Attempt>().unwrap().clone();
        match attempt.key_str().unwrap() {
            "step" => attempt.step("charge", async |_| Ok::<_, StatusCode>(())).await?,
            "kept" => attempt.keep_for(7 * DAY),
            "kept briefly" => attempt.keep_for(DAY / 24),
            _ => {}
        }
        Ok::<_, StepError<StatusCode>>(format!("run {run}"))
    });
    for (run, key) in (1..).zip(["plain", "step", "kept", "kept briefly"]) {
        assert_eq!(tries(&server, app.send(post(key))).await, usize::from(key == "plain"), "{key}");
        app.send(post(key)).await.is(&format!("200 run {run} (replay)"));
    }
    assert!(expiry(&server, &claim("kept")) > now(&server) + 6 * DAY.as_millis() as u64);

    let renewed = granted(&store, claim("renewed")).await;
    store.renew(&renewed).await.unwrap();
    store.abandon(&granted(&store, claim("taken over")).await).await.unwrap();
    let takeover = claim("taken over");
    assert_eq!(store.claim(&takeover).await.unwrap(), ClaimOutcome::granted(2));
    let expiring = granted(&store, claim("expiring").with_ttl(30 * SECOND)).await;
    tokio::time::sleep(SECOND / 100).await;
    let sent_again = granted(&store, claim("sent again")).await;
    finish(&store, &sent_again).await;
    for claim in [renewed, takeover, expiring, sent_again] {
        assert_eq!(tries(&server, finish(&store, &claim)).await, 0);
    }
}

#[tokio::test]
#[ignore = "tests/newer-servers/run fetches the server, and then runs this"]
async fn a_record_that_changed_elsewhere_is_left_to_the_script() {
    let server = Redis::start("");
    let (store, other) = (connect(&server).await, connect(&server).await);
    let renewed = granted(&store, claim("renewed")).await;
    other.renew(&renewed.clone().with_lease(DAY)).await.unwrap();
    assert_eq!(tries(&server, finish(&store, &renewed)).await, 1);

    let lost = granted(&store, claim("lost").with_lease(SECOND / 100)).await;
    let takeover = async || other.claim(&claim("lost")).await.ok();
    let is_granted = |outcome: &_| *outcome == ClaimOutcome::granted(2);
    eventually("a takeover", async || takeover().await.filter(is_granted)).await;
    assert!(!store.complete(&lost, &done()).await.unwrap().applied());
    assert_eq!(*other.lookup(lost.id()).await.unwrap().unwrap().state(), RecordState::Running);
}

#[tokio::test]
#[ignore = "tests/newer-servers/run fetches the server, and then runs this"]
async fn a_completion_waits_for_replicas_each_time_that_it_is_sent() {
    let primary = Redis::start("");
    let replica = primary.replica().await;
    let builder = RedisStore::builder().wait_for_replicas(1, SECOND / 4);
    let store = builder.connect(&primary.url()).await.unwrap();
    let acknowledged = async || {
        let claim = claim(&fastrand::u64(..).to_string());
        store.claim(&claim).await.ok().map(|_| claim)
    };
    let claim = eventually("an acknowledged claim", acknowledged).await;

    replica.process.signal("STOP");
    for expected in [1, 0] {
        let fails = async {
            let error = store.complete(&claim, &done()).await.unwrap_err();
            assert!(error.to_string().contains("too few Redis replicas"), "{error}");
        };
        assert_eq!(tries(&primary, fails).await, expected);
    }
    replica.process.signal("CONT");
    assert!(
        eventually("a receipt", async || store.complete(&claim, &done()).await.ok())
            .await
            .applied()
    );
}

#[tokio::test]
#[ignore = "tests/newer-servers/run fetches the server, and then runs this"]
async fn an_upgrade_by_failover_and_its_rollback_lose_no_response() {
    // An older server cannot read a newer one's snapshot, so it can follow only what was its replica.
    let older = Redis::older("");
    assert!(!older.has_ifeq());
    let newer = older.replica().await;
    let written =
        redis::pipe().set("k", 1).ignore().cmd("WAIT").arg((1, 0)).query(&mut older.connection());
    assert_eq!(written, Ok((1,)));
    let proxy = Proxy::start(older.port);
    let builder = RedisStore::builder().wait_for_replicas(1, 60 * SECOND);
    let store = builder.connect(&format!("redis://127.0.0.1:{}", proxy.port())).await.unwrap();
    let fail_over = async |from: &Redis, to: &Redis| {
        from.ask::<()>(&format!("FAILOVER TO 127.0.0.1 {}", to.port));
        to.until("INFO replication", "role:master").await;
        from.until("INFO replication", "master_link_status:up").await;
        proxy.redirect(to.port);
        proxy.reset();
    };

    fail_over(&older, &newer).await;
    let (finished, running) = (claim("finished"), claim("running"));
    for claim in [&finished, &running] {
        store.claim(claim).await.unwrap();
    }
    assert_eq!(tries(&newer, finish(&store, &finished)).await, 1);

    fail_over(&newer, &older).await;
    finish(&store, &running).await;
    finish(&store, &granted(&store, claim("later")).await).await;
    for key in ["finished", "running", "later"] {
        let record = store.lookup(claim(key).id()).await.unwrap().unwrap();
        assert_eq!(*record.state(), RecordState::Finished(done()), "{key}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "tests/newer-servers/run fetches the server, and then runs this"]
async fn each_node_of_a_mixed_cluster_gets_what_it_knows() {
    let config = |bus_port| format!("cluster-enabled yes\ncluster-port {bus_port}");
    let bus_port = free_port();
    let (older, newer) = (Redis::older(&config(bus_port)), Redis::start(&config(free_port())));
    older.ask::<()>("CLUSTER ADDSLOTSRANGE 0 8191");
    newer.ask::<()>("CLUSTER ADDSLOTSRANGE 8192 16383");
    newer.ask::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {bus_port}", older.port));
    for node in [&older, &newer] {
        node.until("CLUSTER INFO", "cluster_state:ok").await;
    }
    let app = App::counting(layer(connect(&newer).await));
    for node in [&older, &newer] {
        node.ask::<()>("CONFIG RESETSTAT");
    }
    for run in 1..=40 {
        app.send(post(&run.to_string())).await.is(&format!("200 run {run}"));
        app.send(post(&run.to_string())).await.is(&format!("200 run {run} (replay)"));
    }
    assert!(newer.ask::<usize>("DBSIZE") > 0 && scripts(&older) > 0);
    assert_eq!((scripts(&newer), failed_sets(&older)), (0, 0));
}

/// Greets as one server and works on another, as a proxy may.
#[derive(Clone)]
struct TwoFaced {
    greets: MultiplexedConnection,
    works: MultiplexedConnection,
}

impl ConnectionLike for TwoFaced {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        let is_greeting = command.get_packed_command().ends_with(b"HELLO\r\n");
        if is_greeting { &mut self.greets } else { &mut self.works }.req_packed_command(command)
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.works.req_packed_commands(commands, offset, count)
    }

    fn get_db(&self) -> i64 {
        0
    }
}

#[tokio::test]
#[ignore = "tests/newer-servers/run fetches the server, and then runs this"]
async fn a_syntax_error_fails_no_call_and_is_not_repeated() {
    let (newer, older) = (Redis::start(""), Redis::older(""));
    let connection =
        TwoFaced { greets: multiplexed(&newer).await, works: multiplexed(&older).await };
    let store = RedisStore::builder().with_connection(connection).await.unwrap();
    older.ask::<()>("CONFIG RESETSTAT");
    for key in ["a", "b", "c"] {
        finish(&store, &granted(&store, claim(key)).await).await;
    }
    assert_eq!(failed_sets(&older), 1);
}
