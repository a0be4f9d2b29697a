//! Calls that share a round trip, and connections that misbehave under them.

use std::sync::LazyLock;

use futures_util::future::join_all;
use tower_idempotency::{
    IdempotencyStore, RedisStore,
    store::{Claim, ClaimOutcome, RecordState, StoreErrorKind::Unreadable, StoredResponse},
    store_conformance_tests,
};

use crate::{harness::*, support::*};

async fn behind(proxy: &Proxy) -> RedisStore {
    let url = format!("redis://127.0.0.1:{}", proxy.port());
    eventually("a connection", async || RedisStore::connect(&url).await.ok()).await
}

mod delayed {
    use super::*;

    static PROXY: LazyLock<Proxy> = LazyLock::new(|| {
        let proxy = Proxy::start(Redis::shared().port);
        proxy.delay(SECOND / 500);
        proxy
    });

    store_conformance_tests!(behind(&PROXY).await, with grace, steps);
}

/// The suite takes any error for a broken rule, so each rule meets one fault, which the store hides.
mod cut_off {
    use super::*;

    static PROXIES: std::sync::Mutex<Vec<Proxy>> = std::sync::Mutex::new(Vec::new());

    store_conformance_tests!({
        let proxy = Proxy::start(Redis::shared().port);
        let store = behind(&proxy).await;
        proxy.reset();
        PROXIES.lock().unwrap().push(proxy);
        store
    }, with grace, steps);
}

#[tokio::test(flavor = "multi_thread")]
async fn delays_resets_and_silence_run_no_key_twice() {
    let server = Redis::start("");
    let proxy = Proxy::start(server.port);
    let load = Load::start(behind(&proxy).await).await;
    for delay in [SECOND / 200, SECOND / 1000] {
        proxy.delay(delay);
        for fault in [Proxy::reset, Proxy::silence, Proxy::reset] {
            fault(&proxy);
            load.progress().await;
        }
    }
    load.finish().await;
    assert!(proxy.connections() > 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_server_loses_no_acknowledged_record() {
    let mut server = Redis::start("appendonly yes\nappendfsync always");
    let load = Load::start(RedisStore::connect(&server.url()).await.unwrap()).await;
    for _ in 0..3 {
        server.restart();
        load.progress().await;
    }
    load.finish().await;
}

#[tokio::test]
async fn an_odd_call_does_not_fail_the_rest_of_its_batch() {
    let server = Redis::start("");
    let store = RedisStore::connect(&server.url()).await.unwrap();
    let claims: Vec<_> = (0..20).map(|key| claim(&key.to_string())).collect();
    let duplicate = claim("7");
    let mut outcomes = join_all(claims.iter().chain([&duplicate]).map(|c| store.claim(c))).await;
    assert!(matches!(outcomes.pop(), Some(Ok(ClaimOutcome::Existing(_)))));
    assert!(outcomes.into_iter().all(|outcome| outcome.unwrap() == ClaimOutcome::granted(1)));

    let key = |at: usize| format!("idempotency:{}", claims[at].id());
    server.ask::<()>(&format!("SET {} damaged", key(1)));
    server.ask::<()>(&format!("DEL {} {}", key(2), key(3)));
    server.ask::<()>(&format!("LPUSH {} foreign", key(2)));
    store.renew(&claims[4]).await.unwrap();
    server.ask::<()>("CONFIG RESETSTAT");
    let response =
        |at| StoredResponse::from_bytes(vec![at as u8; if at == 5 { 16 << 20 } else { 9 }]);
    let complete = async |(at, claim)| store.complete(claim, &response(at)).await;
    let receipts = join_all(claims.iter().enumerate().map(complete)).await;
    // The large one goes alone, and the others in two calls. The lost claim is tried again alone.
    // With `IFEQ`, only the odd ones get to the script, and which of them share a call varies.
    let calls = server.calls("evalsha");
    assert!(if server.has_ifeq() { (3..=6).contains(&calls) } else { calls == 4 }, "{calls}");

    for (at, receipt) in receipts.into_iter().enumerate() {
        match at {
            1 | 2 => assert_eq!(receipt.unwrap_err().kind(), Unreadable),
            3 => assert!(!receipt.unwrap().applied()),
            _ => {
                assert!(receipt.unwrap().applied());
                let record = store.lookup(claims[at].id()).await.unwrap().unwrap();
                assert!(*record.state() == RecordState::Finished(response(at)), "{at}");
            }
        }
    }
    assert_eq!(server.ask::<String>(&format!("GET {}", key(1))), "damaged");
}

#[tokio::test]
async fn a_cluster_node_that_hangs_holds_up_no_other() {
    let cluster = Cluster::start().await;
    let store = RedisStore::connect(&cluster.nodes[0].url()).await.unwrap();
    let slot = |claim: &Claim| {
        cluster.nodes[0].ask::<u16>(&format!("CLUSTER KEYSLOT idempotency:{}", claim.id()))
    };
    let claims = (0..30).map(|key| claim(&key.to_string()));
    let (served, held): (Vec<_>, Vec<_>) = claims.partition(|claim| slot(claim) <= 10922);
    cluster.nodes[2].ask::<()>("CLIENT PAUSE 600000 WRITE");
    tokio::select! {
        biased;
        _ = join_all(held.iter().map(|claim| store.claim(claim))) => panic!("the node is paused"),
        outcomes = join_all(served.iter().map(|claim| store.claim(claim))) => {
            assert!(outcomes.into_iter().all(|got| got.unwrap() == ClaimOutcome::granted(1)));
        }
    }
}
