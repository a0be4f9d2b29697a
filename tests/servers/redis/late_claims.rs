//! A claim that reaches Redis after its release, from a connection that the store has given up.

use std::{
    io::{BufRead, BufReader, Write},
    sync::{Arc, OnceLock},
};

use axum::response::IntoResponse;
use http::StatusCode;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy},
    net::{TcpListener, TcpStream},
};
use tower_idempotency::{IdempotencyLayer, IdempotencyStore, OnLapse, RedisStore, Workspace};

use crate::{harness::*, support::*};

/// A store behind a proxy that holds back the first claim with the default TTL, and hangs up on
/// its connection.
struct Delayed {
    server: Redis,
    store: RedisStore,
    held: Arc<OnceLock<Vec<u8>>>,
}

impl Delayed {
    async fn start() -> Self {
        let (server, held) = (Redis::start(""), Arc::new(OnceLock::new()));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let (port, holder) = (server.port, held.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, port, holder.clone()));
            }
        });
        Self { server, store: RedisStore::connect(&url).await.unwrap(), held }
    }

    fn deliver_the_claim(&self) {
        let mut server = std::net::TcpStream::connect(("127.0.0.1", self.server.port)).unwrap();
        server.write_all(self.held.get().unwrap()).unwrap();
        let reply = BufReader::new(server).lines().next().unwrap().unwrap();
        assert_eq!(reply, "$-1", "the late claim made no record");
    }
}

async fn relay(mut client: TcpStream, port: u16, held: Arc<OnceLock<Vec<u8>>>) {
    let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let ((mut commands, mut to_client), (mut replies, mut to_server)) =
        (client.split(), server.split());
    let forward = async {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = commands.read(&mut buffer).await {
            let command = &buffer[..length];
            if command.ends_with(b"PX\r\n$8\r\n86400000\r\n") && held.set(command.into()).is_ok() {
                return;
            }
            to_server.write_all(command).await.unwrap();
        }
    };
    tokio::select! {
        () = forward => {}
        _ = copy(&mut replies, &mut to_client) => {}
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_key_ends_up_free() {
    let redis = Delayed::start().await;
    let builder = IdempotencyLayer::builder(redis.store.clone(), Workspace::single());
    let layer = builder.lease(10 * SECOND).on_lapse(OnLapse::Reject).build().unwrap();
    let app = App::new(layer, async |run, _| match run {
        1 => StatusCode::BAD_GATEWAY.into_response(),
        _ => format!("run {run}").into_response(),
    });
    app.send(post("k")).await.is("502 ");
    redis.deliver_the_claim();

    settled(|| app.send(post("k"))).await.is("200 run 2");
    app.send(post("k")).await.is("200 run 2 (replay)");
    assert_eq!(app.runs(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeated_release_spares_the_same_owners_next_claim() {
    let (redis, claim) = (Delayed::start().await, claim("k"));
    redis.store.claim(&claim).await.unwrap();
    assert!(redis.held.get().is_some());
    redis.store.release(&claim).await.unwrap();
    redis.store.claim(&claim).await.unwrap();
    tokio::time::sleep(SECOND).await;
    assert!(redis.store.renew(&claim).await.unwrap().applied());
}
