//! Servers and settings that could run a handler twice, or refuse a key for no reason.

use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use tower_idempotency::{
    IdempotencyLayer, IdempotencyStore, RedisStore, Workspace,
    store::{ClaimOutcome, RecordState, StoreErrorKind::*, StoredResponse},
};

use crate::{harness::*, support::*};

const ALL_SLOTS: &str = "CLUSTER ADDSLOTSRANGE 0 16383";

fn cluster_node(config: &str) -> Redis {
    Redis::start(&format!("cluster-enabled yes\ncluster-port {}\n{config}", free_port()))
}

async fn shared_connection(server: &Redis) -> redis::aio::MultiplexedConnection {
    let config = redis::AsyncConnectionConfig::new().set_response_timeout(None);
    let client = redis::Client::open(server.url()).unwrap();
    client.get_multiplexed_async_connection_with_config(&config).await.unwrap()
}

#[tokio::test]
async fn another_cluster_at_a_known_address_is_not_used() {
    let (mut ours, theirs) = (cluster_node("appendonly yes\nappendfsync always"), cluster_node(""));
    for node in [&ours, &theirs] {
        node.ask::<()>(ALL_SLOTS);
    }
    for node in [&ours, &theirs] {
        node.until("CLUSTER INFO", "cluster_state:ok").await;
    }
    let reused = free_port();
    let url = format!("redis+cluster://127.0.0.1:{},127.0.0.1:{reused}", ours.port);
    let app = App::counting(layer(RedisStore::connect(&url).await.unwrap()));
    app.send(post("k")).await.is("200 run 1");

    theirs.ask::<()>(&format!("CONFIG SET port {reused}"));
    ours.process.kill();
    let mut theirs = theirs;
    theirs.port = reused;
    // It asks for the slots as it looks for its own Cluster.
    app.send(post("k")).await.is("503 store_unavailable");
    theirs.until("INFO commandstats", "cluster|slots").await;
    app.send(post("k")).await.is("503 store_unavailable");

    // Now at the very address that has the key's slot.
    theirs.ask::<()>(&format!("CONFIG SET port {}", ours.port));
    app.send(post("k")).await.is("503 store_unavailable");
    theirs.port = ours.port;
    assert_eq!(theirs.ask::<usize>("DBSIZE"), 0);
    drop(theirs);
    ours.restart();
    settled(|| app.send(post("k"))).await.is("200 run 1 (replay)");
}

#[tokio::test]
async fn a_deposed_primary_that_takes_writes_is_noticed() {
    let (old, new) = (Redis::start("replica-read-only no"), Redis::start(""));
    let store = RedisStore::connect(&old.url()).await.unwrap();
    old.ask::<()>(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    let refusal = || async { store.claim(&claim("k")).await.err() };
    let says_so = || async { refusal().await.filter(|e| e.to_string().contains("is a replica")) };
    assert!(!eventually("a refusal", says_so).await.may_have_applied());
}

#[tokio::test]
async fn replays_and_renewals_do_not_wait_for_a_replica() {
    let primary = Redis::start("");
    let replica = primary.replica().await;
    let builder = RedisStore::builder().wait_for_replicas(1, DAY);
    let store = builder.connect(&primary.url()).await.unwrap();
    let (app, running) = (App::counting(layer(store.clone())), claim("running"));
    settled(|| app.send(post("old"))).await.is("200 run 1");
    store.claim(&running).await.unwrap();

    replica.process.signal("STOP");
    let _blocked = tokio::spawn(app.send(post("new")));
    primary.until("INFO clients", "blocked_clients:1").await;
    for replay in join_all((0..30).map(|_| app.send(post("old")))).await {
        replay.is("200 run 1 (replay)");
    }
    assert!(store.renew(&running).await.unwrap().applied());
    assert_eq!(app.runs(), 1);
}

#[tokio::test]
async fn a_borrowed_connection_refuses_what_it_cannot_do() {
    let waiting = RedisStore::builder().wait_for_replicas(1, SECOND);
    let login = || async { std::io::Result::Ok(("app".to_owned(), "hunter2".to_owned())) };
    let rotating = RedisStore::builder().credentials(login);
    for (builder, cause) in [(waiting, "wait_for_replicas"), (rotating, "credentials")] {
        let store = builder.with_connection(shared_connection(Redis::shared()).await).await;
        assert_names_cause(store.unwrap_err(), Misconfigured, cause);
    }
}

#[tokio::test]
async fn each_missing_permission_is_found_at_start() {
    let server = Redis::start("");
    let url = server.url().replace("//", "//app:hunter2@");
    for command in ["set", "get", "del", "pexpiretime", "time", "eval", "evalsha", "wait"] {
        server.ask::<()>(&format!("ACL SETUSER app on >hunter2 ~* +@all -{command}"));
        let store = RedisStore::builder().wait_for_replicas(1, SECOND).connect(&url).await;
        assert_names_cause(store.expect_err(command), Misconfigured, &format!("+{command}"));
    }
    server.ask::<()>("FLUSHALL");
    RedisStore::connect(&url).await.unwrap();
    assert_eq!(server.ask::<usize>("DBSIZE"), 0, "the trial leaves nothing");
}

#[tokio::test]
async fn a_claim_whose_wait_is_refused_is_released() {
    let primary = Redis::start("");
    let _replica = primary.replica().await;
    let builder = RedisStore::builder().wait_for_replicas(1, SECOND);
    let store = builder.connect(&primary.url()).await.unwrap();
    let app = App::counting(layer(store));
    primary.ask::<()>("ACL SETUSER default -wait");
    app.send(post("k")).await.is("503 store_unavailable");
    eventually("the release", async || (primary.ask::<usize>("DBSIZE") == 0).then_some(())).await;
    primary.ask::<()>("ACL SETUSER default +wait");
    settled(|| app.send(post("k"))).await.is("200 run 1");
}

#[tokio::test]
async fn replays_go_on_while_writes_are_refused() {
    let server = Redis::start("");
    let store = RedisStore::connect(&server.url()).await.unwrap();
    let app = App::counting(layer(store.clone()));
    app.send(post("old")).await.is("200 run 1");
    server.ask::<()>("CONFIG SET min-replicas-to-write 1");
    app.send(post("old")).await.is("200 run 1 (replay)");
    let refusal = store.claim(&claim("new")).await.unwrap_err();
    assert!(!refusal.may_have_applied());
    assert_names_cause(refusal, Unavailable, "NOREPLICAS");
}

#[tokio::test]
async fn a_finished_record_is_looked_up_while_writes_are_refused() {
    for code in ["NOREPLICAS", "MISCONF"] {
        let server = Redis::start("save 3600 1");
        let store = RedisStore::connect(&server.url()).await.unwrap();
        let (finished, running) = (claim("finished"), claim("running"));
        let response = StoredResponse::from_bytes(&b"done"[..]);
        store.claim(&finished).await.unwrap();
        store.complete(&finished, &response).await.unwrap();
        store.claim(&running).await.unwrap();
        if code == "NOREPLICAS" {
            server.ask::<()>("CONFIG SET min-replicas-to-write 1");
        } else {
            // A snapshot cannot take the place of a directory.
            let (_, directory): (String, String) = server.ask("CONFIG GET dir");
            std::fs::create_dir(format!("{directory}/dump.rdb")).unwrap();
            server.ask::<()>("BGSAVE");
            server.until("INFO persistence", "rdb_last_bgsave_status:err").await;
        }
        let record = store.lookup(finished.id()).await.unwrap().unwrap();
        assert_eq!(*record.state(), RecordState::Finished(response));
        // Only the script can tell a running record from a lapsed one.
        assert_names_cause(store.lookup(running.id()).await.unwrap_err(), Unavailable, code);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_response_that_the_server_will_not_take_is_not_kept() {
    for limit in ["proto-max-bulk-len 1mb", "client-query-buffer-limit 1mb"] {
        let server = Redis::start(limit);
        let store = RedisStore::connect(&server.url()).await.unwrap();
        let layer = IdempotencyLayer::builder(store, Workspace::single());
        let layer = layer.max_response_bytes(8 << 20).store_timeout(30 * SECOND).build().unwrap();
        let app = App::new(layer, |_, _| async { "x".repeat(4 << 20) });
        assert_eq!(app.send(post("k")).await.body.len(), 4 << 20);
        assert_eq!(settled(|| app.send(post("k"))).await.status, 410, "{limit}");
        assert_eq!(app.runs(), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_call_fails_while_its_slot_moves() {
    let cluster = Cluster::start().await;
    let (from, to) = (&cluster.nodes[0], &cluster.nodes[1]);
    let store = RedisStore::builder().key_prefix("{b}").connect(&from.url()).await.unwrap();
    let claims: Vec<_> = (0..64).map(|key| claim(&key.to_string())).collect();
    for claim in claims.iter().step_by(2) {
        store.claim(claim).await.unwrap();
    }
    let slot: u16 = from.ask("CLUSTER KEYSLOT {b}");
    let (from_id, to_id): (String, String) = (from.ask("CLUSTER MYID"), to.ask("CLUSTER MYID"));
    to.ask::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.ask::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));

    for outcome in join_all(claims.iter().map(|claim| store.claim(claim))).await {
        assert_eq!(outcome.unwrap(), ClaimOutcome::granted(1));
    }
    let response = StoredResponse::from_bytes(&b"done"[..]);
    for receipt in join_all(claims.iter().map(|claim| store.complete(claim, &response))).await {
        assert!(receipt.unwrap().applied());
    }
    assert_eq!([from, to].map(|node| node.ask::<usize>("DBSIZE")), [32, 32]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_node_that_gives_no_greeting_is_found_out() {
    let (cluster, mute) = (Cluster::start().await, free_port());
    let node =
        Redis::start(&format!("cluster-enabled yes\ncluster-port {mute}\nrename-command HELLO ''"));
    cluster.nodes[0].ask::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {mute}", node.port));
    for other in &cluster.nodes {
        node.until("CLUSTER SLOTS", &other.ask::<String>("CLUSTER MYID")).await;
    }
    node.until("CLUSTER INFO", "cluster_state:ok").await;
    let app = App::counting(layer(RedisStore::connect(&node.url()).await.unwrap()));
    for run in 1..=20 {
        app.send(post(&run.to_string())).await.is(&format!("200 run {run}"));
    }
}

#[tokio::test]
async fn a_new_connection_gets_the_current_password() {
    let server = Redis::start("user app on >hunter1 ~* +@all");
    let password = Arc::new(Mutex::new("hunter1"));
    let current = password.clone();
    let builder = RedisStore::builder().credentials(move || {
        std::future::ready(std::io::Result::Ok(("app".into(), current.lock().unwrap().to_string())))
    });
    let app = App::counting(layer(builder.connect(&server.url()).await.unwrap()));
    app.send(post("k")).await.is("200 run 1");

    server.ask::<()>("ACL SETUSER app resetpass >hunter2");
    assert_eq!(server.ask::<usize>("CLIENT KILL USER app"), 1);
    app.send(post("k")).await.is("503 store_unavailable");
    *password.lock().unwrap() = "hunter2";
    app.send(post("k")).await.is("200 run 1 (replay)");
}

#[tokio::test]
async fn a_wrong_setting_is_named() {
    let (server, node) = (Redis::shared(), cluster_node("requirepass hunter2"));
    let sentinel = Redis::sentinel(&format!(
        "requirepass hunter+2\nsentinel monitor main 127.0.0.1 {} 1",
        server.port
    ));
    let sentinels =
        format!("redis+sentinel://127.0.0.1:{},127.0.0.1:{}", sentinel.port, free_port());
    RedisStore::connect(&format!("{sentinels}/main?sentinel_password=hunter+2")).await.unwrap();
    for (url, cause) in [
        (server.url() + "?db=3", "as in /3"),
        (server.url() + "/99", "out of range"),
        (format!("redis+cluster://:hunter3@127.0.0.1:{}", node.port), "invalid username-password"),
        (format!("{sentinels}/typo?sentinel_password=hunter+2"), "typo"),
    ] {
        assert_names_cause(RedisStore::connect(&url).await.unwrap_err(), Misconfigured, cause);
    }
}

#[tokio::test]
async fn an_unknown_eviction_policy_is_warned_of() {
    let server = Redis::start("rename-command INFO ''");
    let service = Example::start("messages", &["--store", &server.url()]);
    assert!(service.process.output().contains("may evict live records"));
}
