//! Servers on loopback that lack, or refuse, what hosted services do.

use std::{
    io::{BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tower_idempotency::{
    IdempotencyStore, PostgresStore, RedisStore,
    store::StoreErrorKind::{Misconfigured, Unavailable},
};

use crate::harness::*;

/// The URL of a server that gives these replies to these commands, and passes on the others.
fn redis_that_answers(replies: Vec<(&'static str, String)>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let replies = replies.clone();
            thread::spawn(move || answer(&client, &replies));
        }
    });
    format!("redis://{address}")
}

fn answer(mut client: &TcpStream, replies: &[(&str, String)]) -> redis::RedisResult<()> {
    let mut server = TcpStream::connect(SocketAddr::from(([127, 0, 0, 1], Redis::shared().port)))?;
    let (mut commands, mut parser) = (BufReader::new(client), redis::Parser::new());
    let mut relay = Relay(server.try_clone()?, client);
    loop {
        let words: Vec<Vec<u8>> = redis::from_redis_value(parser.parse_value(&mut commands)?)?;
        let line = words.join(&b' ');
        if let Some((_, reply)) = replies.iter().find(|(it, _)| line.starts_with(it.as_bytes())) {
            client.write_all(reply.as_bytes())?;
        } else {
            server.write_all(&redis::Cmd::new().arg(words).get_packed_command())?;
            redis::Parser::new().parse_value(&mut relay)?;
        }
    }
}

/// Copies what is read from the server to the client.
struct Relay<'a>(TcpStream, &'a TcpStream);

impl std::io::Read for Relay<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.write_all(&buffer[..count]).map(|()| count)
    }
}

fn info_server(fields: &str) -> (&'static str, String) {
    ("INFO server", format!("${}\r\n{fields}\r\n", fields.len()))
}

#[tokio::test]
async fn redis_6_is_refused_by_its_version() {
    let refusal = "-ERR Error compiling script (new function): unexpected symbol near '#'\r\n";
    let url =
        redis_that_answers(vec![info_server("redis_version:6.0.14"), ("EVAL", refusal.into())]);
    let refused = RedisStore::connect(&url).await.unwrap_err();
    assert_names_cause(refused, Misconfigured, "Redis 6.0.14, and 7.0 or later is needed");
}

#[tokio::test]
async fn a_server_whose_last_writer_wins_is_warned_of() {
    let upstash = redis_that_answers(vec![info_server("upstash_version:1.19.8")]);
    for (url, warns) in [(upstash, true), (Redis::shared().url(), false)] {
        let log = Example::start("messages", &["--store", &url]).process.output();
        assert_eq!(log.contains("last writer"), warns, "{log}");
        let health = RedisStore::connect(&url).await.unwrap().check().await.unwrap();
        assert_eq!(format!("{health:?}").contains("last writer"), warns, "{health:?}");
    }
}

#[tokio::test]
async fn a_server_without_wait_is_not_blamed_on_permissions() {
    let server = Redis::start("rename-command WAIT ''");
    let waiting = RedisStore::builder().wait_for_replicas(1, Duration::from_secs(1));
    let refused = waiting.connect(&server.url()).await.unwrap_err();
    assert!(!refused.to_string().contains("permissions"), "{refused}");
    assert_names_cause(refused, Misconfigured, "has no WAIT");
    RedisStore::connect(&server.url()).await.unwrap();
}

#[tokio::test]
async fn a_redis_with_a_root_of_its_own_names_the_ways_in() {
    let (files, port) = (certificates("IP:127.0.0.1"), free_port());
    let _server = Redis::with_tls(&files, port, "");
    let url = format!("rediss://:hunter2@127.0.0.1:{port}");
    for way_in in ["SSL_CERT_FILE", "#insecure"] {
        assert_names_cause(RedisStore::connect(&url).await.unwrap_err(), Misconfigured, way_in);
    }
    let plain = RedisStore::connect(&url.replace("rediss", "redis")).await.unwrap_err();
    assert_names_cause(plain, Unavailable, "rediss://");

    let unchecked = Example::command("messages", &["--store", &format!("{url}#insecure")]).output();
    let log = format!("{:?}", unchecked.unwrap());
    assert!(log.contains("is not authenticated") && log.contains("tls-rustls-insecure"), "{log}");
}

/// The port of a pooler that refuses new clients in Supavisor's words, while `is_full`.
async fn session_pooler(server_port: u16, is_full: Arc<AtomicBool>) -> u16 {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let serve = move |mut client: tokio::net::TcpStream, is_full: bool| async move {
        if !is_full {
            let mut server = tokio::net::TcpStream::connect(("127.0.0.1", server_port)).await?;
            return copy_bidirectional(&mut client, &mut server).await.map(drop);
        }
        let mut startup = vec![0; client.read_u32().await? as usize - 4];
        client.read_exact(&mut startup).await?;
        let fields = b"SFATAL\0VFATAL\0CXX000\0Mmax clients reached in session mode\0\0";
        client
            .write_all(&[b"E", &(fields.len() as u32 + 4).to_be_bytes()[..], fields].concat())
            .await
    };
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(serve(client, is_full.load(Relaxed)));
        }
    });
    port
}

#[tokio::test]
async fn a_limit_on_connections_is_named_with_the_way_to_open_fewer() {
    let (server, is_full) = (Postgres::shared(), Arc::new(AtomicBool::new(false)));
    let (direct, port) =
        (server.database().await, session_pooler(server.port(), is_full.clone()).await);
    let url =
        direct.replace(&format!(":{}/", server.port()), &format!(":{port}/")) + "?sslmode=disable";
    let store = PostgresStore::connect(&url).await.unwrap();
    store.claim(&claim("a")).await.unwrap();

    is_full.store(true, Relaxed);
    assert_names_cause(PostgresStore::connect(&url).await.unwrap_err(), Unavailable, "with_pool");
    let hang_up = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
        WHERE datname = current_database() AND pid <> pg_backend_pid()";
    execute(&direct, hang_up).await;
    assert_names_cause(store.claim(&claim("b")).await.unwrap_err(), Unavailable, "with_pool");

    let role = format!("limited_{:x}", fastrand::u64(..));
    execute(&direct, &format!("CREATE ROLE {role} LOGIN PASSWORD 'hunter2' CONNECTION LIMIT 0"))
        .await;
    let limited = PostgresStore::connect(&direct.replace("app:", &format!("{role}:"))).await;
    assert_names_cause(limited.unwrap_err(), Unavailable, "with_pool");
}
