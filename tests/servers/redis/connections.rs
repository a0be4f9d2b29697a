//! What lies between the store and its server: proxies, slow links and logins that expire.

use std::{
    io::Write,
    net::{TcpListener, TcpStream},
    thread,
};

use futures_util::future::join_all;
use redis::{Parser, RedisResult, Value};
use tower_idempotency::{
    IdempotencyStore, RedisStore,
    store::{Claim, RecordState, StoredResponse},
};

use crate::{harness::*, support::*};

fn response(len: usize) -> StoredResponse {
    StoredResponse::from_bytes(vec![7; len])
}

async fn granted(store: &RedisStore, key: &str) -> Claim {
    let claim = claim(key);
    eventually("a claim", async || store.claim(&claim).await.ok()).await;
    claim
}

fn encode(reply: Value) -> Vec<u8> {
    match reply {
        Value::Nil => b"$-1\r\n".into(),
        Value::Int(number) => format!(":{number}\r\n").into(),
        Value::BulkString(bytes) => {
            [format!("${}\r\n", bytes.len()).as_bytes(), &bytes, b"\r\n"].concat()
        }
        Value::Array(items) => (format!("*{}\r\n", items.len()).into_bytes().into_iter())
            .chain(items.into_iter().flat_map(encode))
            .collect(),
        Value::ServerError(error) => format!("-{} refused\r\n", error.code()).into(),
        _ => b"+OK\r\n".into(),
    }
}

/// Sends each command to the shard of its first key. A strict proxy refuses several keys.
fn shard(mut client: TcpStream, ports: [u16; 2], is_strict: bool) -> RedisResult<()> {
    let connect = |port| redis::Client::open(("127.0.0.1", port))?.get_connection();
    let (mut shards, mut parser) = ([connect(ports[0])?, connect(ports[1])?], Parser::new());
    loop {
        let words: Vec<Vec<u8>> = redis::from_redis_value(parser.parse_value(&client)?)?;
        if is_strict && words[0].starts_with(b"EVAL") && words[2] != b"1" {
            client.write_all(b"-ERR the keys must be on one shard\r\n")?;
            continue;
        }
        let key = words.iter().find(|word| word.starts_with(b"idempotency:"));
        let shard = &mut shards[key.map_or(0, |key| usize::from(key[12] % 2))];
        shard.send_packed_command(&redis::Cmd::new().arg(&words).get_packed_command())?;
        client.write_all(&encode(shard.recv_response()?))?;
    }
}

#[tokio::test]
async fn a_proxy_that_shards_keys_loses_no_response() {
    for is_strict in [false, true] {
        let servers = [Redis::start(""), Redis::start("")];
        let ports = servers.each_ref().map(|server| server.port);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                thread::spawn(move || shard(client, ports, is_strict));
            }
        });
        let store = RedisStore::connect(&url).await.unwrap();
        let keys: Vec<_> = (0..20).map(|key| key.to_string()).collect();
        let claims = join_all(keys.iter().map(|key| granted(&store, key))).await;
        let response = response(9);
        for receipt in join_all(claims.iter().map(|claim| store.complete(claim, &response))).await {
            assert!(receipt.unwrap().applied());
        }
        for claim in claims {
            let record = store.lookup(claim.id()).await.unwrap().unwrap();
            assert_eq!(*record.state(), RecordState::Finished(response.clone()));
        }
    }
}

#[tokio::test]
async fn a_store_whose_password_has_expired_works_while_it_stays_connected() {
    for replicas in [0, 1] {
        let server = Redis::start("user app on >hunter2 ~* +@all");
        let _replica = server.replica().await;
        let url = server.url().replace("//", "//app:hunter2@");
        let builder = RedisStore::builder().wait_for_replicas(replicas, 60 * SECOND);
        let store = builder.connect(&url).await.unwrap();
        server.ask::<()>("ACL SETUSER app resetpass >hunter3");

        let claim = claim("k");
        store.claim(&claim).await.unwrap();
        assert!(store.renew(&claim).await.unwrap().applied());
        assert!(store.complete(&claim, &response(1 << 20)).await.unwrap().applied());
    }
}

#[tokio::test]
async fn a_large_response_gets_time_to_cross_a_slow_link() {
    let server = Redis::start("");
    let proxy = Proxy::start(server.port);
    let store = RedisStore::connect(&format!("redis://127.0.0.1:{}", proxy.port())).await.unwrap();
    let (first, second) = (granted(&store, "a").await, granted(&store, "b").await);
    assert!(store.complete(&first, &response(1 << 20)).await.unwrap().applied());
    proxy.delay(2 * SECOND);
    assert!(store.complete(&second, &response(8 << 20)).await.unwrap().applied());
}

#[tokio::test]
async fn a_renewal_does_not_queue_behind_other_calls() {
    let server = Redis::start("");
    let proxy = Proxy::start(server.port);
    let store = RedisStore::connect(&format!("redis://127.0.0.1:{}", proxy.port())).await.unwrap();
    let claim = granted(&store, "k").await;
    let connections = proxy.connections();
    assert!(store.renew(&claim).await.unwrap().applied());
    assert!(proxy.connections() > connections);
}

#[tokio::test]
async fn a_new_connection_is_first_checked_with_pings() {
    let server = Redis::start("");
    let _store = RedisStore::connect(&server.url()).await.unwrap();
    let mut monitor = server.connection();
    redis::cmd("MONITOR").exec(&mut monitor).unwrap();
    let next = tokio::task::spawn_blocking(move || monitor.recv_response().unwrap());
    let line: String = redis::from_redis_value(next.await.unwrap()).unwrap();
    assert!(line.ends_with("\"PING\""), "{line}");
}
