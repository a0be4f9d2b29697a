//! Which calls wait for which in Redis, and which server gets them in a planned failover.

use std::collections::HashMap;

use futures_util::future::join_all;
use tower_idempotency::{
    IdempotencyStore, RedisStore,
    store::{ClaimOutcome, RecordState, StoredResponse},
};

use crate::{harness::*, support::*};

#[tokio::test]
async fn many_writes_share_one_wait() {
    let primary = Redis::start("");
    let _replica = primary.replica().await;
    let builder = RedisStore::builder().wait_for_replicas(1, 60 * SECOND);
    let store = builder.connect(&primary.url()).await.unwrap();
    let claims: Vec<_> = (0..30).map(|key| claim(&key.to_string())).collect();
    join_all(claims.iter().map(|claim| store.claim(claim))).await;

    primary.ask::<()>("CONFIG RESETSTAT");
    let response = StoredResponse::from_bytes(&b"done"[..]);
    let receipts = join_all(claims.iter().map(|claim| store.complete(claim, &response))).await;
    assert!(receipts.into_iter().all(|receipt| receipt.unwrap().applied()));
    assert_eq!(primary.calls("wait"), 1);
}

#[tokio::test]
async fn a_claim_that_is_given_up_behind_a_wait_is_never_sent() {
    let primary = Redis::start("");
    let replica = primary.replica().await;
    let builder = RedisStore::builder().wait_for_replicas(1, DAY);
    let store = builder.connect(&primary.url()).await.unwrap();
    let [first, left, last] = ["first", "left", "last"].map(claim);
    replica.process.signal("STOP");
    let leave = async {
        primary.until("INFO clients", "blocked_clients:1").await;
        tokio::time::timeout(SECOND / 5, store.claim(&left)).await.unwrap_err();
        replica.process.signal("CONT");
    };
    tokio::join!(store.claim(&first), leave).0.unwrap();
    store.claim(&last).await.unwrap();
    assert_eq!(store.lookup(left.id()).await.unwrap(), None);
}

#[tokio::test]
async fn a_completion_passes_a_crowd_of_claims() {
    let server = Redis::start("");
    let (store, running) = (RedisStore::connect(&server.url()).await.unwrap(), claim("running"));
    store.claim(&running).await.unwrap();
    let crowd = (0..5000).map(|key| {
        let store = store.clone();
        tokio::spawn(async move { store.claim(&claim(&key.to_string())).await.unwrap() })
    });
    let crowd: Vec<_> = crowd.collect();
    let completion = tokio::spawn(async move {
        store.complete(&running, &StoredResponse::from_bytes(&b"done"[..])).await.unwrap();
        (server.ask::<usize>("DBSIZE"), server)
    });
    let (records, _server) = completion.await.unwrap();
    assert!(records < 4000, "{records} claims went first");
    assert!(join_all(crowd).await.into_iter().all(|it| it.unwrap() == ClaimOutcome::granted(1)));
}

#[tokio::test]
async fn a_large_replay_keeps_off_the_connection_of_other_keys() {
    let server = Redis::start("");
    let connect = async || RedisStore::connect(&server.url()).await.unwrap();
    let (writer, other, first) = (connect().await, connect().await, claim("k"));
    let response = StoredResponse::from_bytes(vec![7; 1 << 20]);
    writer.claim(&first).await.unwrap();
    writer.complete(&first, &response).await.unwrap();
    let replay = async |store: &RedisStore| {
        let Ok(ClaimOutcome::Existing(record)) = store.claim(&claim("k")).await else { panic!() };
        assert!(*record.state() == RecordState::Finished(response.clone()));
    };
    // An instance that did not write it learns of its size from the first replay.
    replay(&other).await;

    for store in [&writer, &other] {
        let mut monitor = server.connection();
        redis::cmd("MONITOR").exec(&mut monitor).unwrap();
        replay(store).await;
        store.claim(&claim("small")).await.unwrap();
        let lines = std::iter::repeat_with(|| {
            redis::from_redis_value::<String>(monitor.recv_response().unwrap()).unwrap()
        });
        let mut clients = (lines.filter(|line| line.contains("idempotency:")))
            .map(|line| line.split(['[', ']']).nth(1).unwrap().to_owned());
        assert_ne!(clients.next(), clients.next());
    }
    writer.forget(first.id()).await.unwrap();
    assert_eq!(other.claim(&claim("k")).await.unwrap(), ClaimOutcome::granted(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_planned_failover_is_heard_before_the_replica_leaves() {
    let primary = Redis::start("");
    let replica = primary.replica().await;
    // A new replica is sent no writes until it has first reported.
    let written =
        redis::pipe().set("k", 1).ignore().cmd("WAIT").arg((1, 0)).query(&mut primary.connection());
    assert_eq!(written, Ok((1,)));
    let config = format!("sentinel monitor main 127.0.0.1 {} 2", primary.port);
    let [asked, in_charge] = [(); 2].map(|()| Redis::sentinel(&config));
    in_charge.until("SENTINEL REPLICAS main", "\"ok\"").await;
    let url =
        format!("redis+sentinel://127.0.0.1:{},127.0.0.1:{}/main", asked.port, in_charge.port);
    let load = Load::start(RedisStore::connect(&url).await.unwrap()).await;
    in_charge.until("CLIENT LIST", "sub=3").await;

    in_charge.ask::<()>("SENTINEL FAILOVER main");
    asked.until("SENTINEL GET-MASTER-ADDR-BY-NAME main", &replica.port.to_string()).await;
    load.finish().await;
}

#[tokio::test]
async fn a_sentinel_that_may_not_be_listened_to_is_warned_of_once() {
    let sentinel = Redis::sentinel(&format!(
        "user app on >hunter2 &* +@all -subscribe\nsentinel monitor main 127.0.0.1 {} 1",
        Redis::shared().port
    ));
    let login = "sentinel_username=app&sentinel_password=hunter2";
    let url = format!("redis+sentinel://127.0.0.1:{}/main?{login}", sentinel.port);
    let service = Example::start("messages", &["--store", &url]);
    let refusals = || {
        let log = sentinel.ask::<Vec<HashMap<String, redis::Value>>>("ACL LOG");
        log.first().map_or(0, |entry| redis::from_redis_value_ref(&entry["count"]).unwrap())
    };
    eventually("three tries", async || (refusals() >= 3).then_some(())).await;
    let log = service.process.output();
    assert_eq!(log.matches("allow SUBSCRIBE").count(), 1, "{log}");
}
