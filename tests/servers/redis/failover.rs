//! Cluster, Sentinel and replicas.

use tower_idempotency::{RedisStore, store::StoreErrorKind::Misconfigured};

use crate::{harness::*, support::*};

/// Moves a slot key by key, as `redis-cli --cluster reshard` does.
async fn move_slot(cluster: &Cluster, slot: u16, from: &Redis, to: &Redis, load: &Load) {
    let (from_id, to_id): (String, String) = (from.ask("CLUSTER MYID"), to.ask("CLUSTER MYID"));
    to.ask::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.ask::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    load.progress().await;
    while let Some(key) = from.ask::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 1")).pop()
    {
        from.ask::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 30000", to.port));
    }
    load.progress().await;
    for node in [to].into_iter().chain(&cluster.nodes) {
        node.ask::<()>(&format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_spread_over_a_cluster_and_follow_a_moving_slot() {
    let cluster = Cluster::start().await;
    let hosts: Vec<_> =
        cluster.nodes.iter().map(|node| format!("127.0.0.1:{}", node.port)).collect();
    let url = format!("redis+cluster://{}", hosts.join(","));
    Load::start(RedisStore::connect(&url).await.unwrap()).await.finish().await;
    assert!(cluster.nodes.iter().all(|node| node.ask::<usize>("DBSIZE") > 0));

    // The hash tag puts all of this load in the slot that moves.
    let slot: u16 = cluster.nodes[0].ask("CLUSTER KEYSLOT {b}");
    let load =
        Load::start(RedisStore::builder().key_prefix("{b}").connect(&url).await.unwrap()).await;
    move_slot(&cluster, slot, &cluster.nodes[0], &cluster.nodes[1], &load).await;
    load.finish().await;
    assert!(cluster.nodes[1].ask::<usize>(&format!("CLUSTER COUNTKEYSINSLOT {slot}")) > 300);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_fails_over_from_the_only_node_that_the_url_names() {
    let cluster = Cluster::start().await;
    let (primary, replica) = (&cluster.nodes[0], cluster.join().await);
    replica.ask::<()>(&format!("CLUSTER REPLICATE {}", primary.ask::<String>("CLUSTER MYID")));
    replica.until("INFO replication", "master_link_status:up").await;
    for node in &cluster.nodes {
        node.until("CLUSTER NODES", "slave").await;
    }
    let store = RedisStore::builder().key_prefix("{b}").connect(&primary.url()).await.unwrap();
    let app = App::counting(layer(store));
    app.send(post("before")).await.is("200 run 1");
    let waited = redis::pipe()
        .set("{b}", 1)
        .ignore()
        .cmd("WAIT")
        .arg((1, 0))
        .query(&mut primary.connection());
    assert_eq!(waited, Ok((1,)));

    // A server that hangs closes no connection, which is harder to notice than a crash.
    primary.process.signal("STOP");
    settled(|| app.send(post("before"))).await.is("200 run 1 (replay)");
    settled(|| app.send(post("after"))).await.is("200 run 2");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sentinel_failover_loses_no_key_that_waited_for_its_replica() {
    for signal in ["KILL", "STOP"] {
        let primary = Redis::start("");
        let replica = primary.replica().await;
        let sentinel = Redis::sentinel(&format!(
            "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000",
            primary.port
        ));
        sentinel.until("SENTINEL REPLICAS main", "\"ok\"").await;
        let url =
            format!("redis+sentinel://127.0.0.1:{},127.0.0.1:{}/main", free_port(), sentinel.port);
        let unknown = RedisStore::connect(&format!("{url}_typo")).await.unwrap_err();
        assert_names_cause(unknown, Misconfigured, "main_typo");

        let store = RedisStore::builder().wait_for_replicas(1, SECOND / 10).connect(&url).await;
        let load = Load::start(store.unwrap()).await;
        primary.process.signal(signal);
        replica.until("INFO replication", "role:master").await;
        let _next_replica = replica.replica().await;
        load.finish().await;
    }
}

#[tokio::test]
async fn a_claim_that_no_replica_has_does_not_run() {
    let primary = Redis::start("");
    let replica = primary.replica().await;
    let builder = RedisStore::builder().wait_for_replicas(1, SECOND / 4);
    let app = App::counting(layer(builder.connect(&primary.url()).await.unwrap()));
    settled(|| app.send(post("old"))).await.is("200 run 1");

    replica.process.signal("STOP");
    app.send(post("new")).await.is("503 store_unavailable");
    app.send(post("old")).await.is("200 run 1 (replay)");
    replica.process.signal("CONT");
    settled(|| app.send(post("new"))).await.is("200 run 2");
}
