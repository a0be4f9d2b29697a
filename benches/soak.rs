//! Abuse and a long soak, on a server that may not pass 512 MiB: `cargo bench --bench soak`.
//! Linux only. `SOAK_SECONDS` sets the length of the soak, which is ten minutes.

#[path = "../tests/support/mod.rs"]
mod support;

use std::{
    convert::Infallible,
    env, fs,
    io::{BufRead, BufReader},
    net::SocketAddr,
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use axum::{Router, body::Body, extract::Request, routing::post};
use bytes::Bytes;
use futures_util::{future::join_all, stream};
use http_body_util::BodyExt;
use support::{Connection, Protocol, SECOND, builder, request, send_to};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    time::sleep,
};

const CAP_KIB: u32 = 512 << 10;
const CALLERS: usize = 4;

/// Every chunk is a fresh allocation, so that holding them shows.
fn endless() -> Body {
    Body::from_stream(stream::repeat_with(|| Ok::<_, Infallible>(Bytes::from(vec![7; 1 << 16]))))
}

async fn serve() {
    let layer = builder().ttl(5 * SECOND).detached_deadline(20 * SECOND).build().unwrap();
    let app = Router::new()
        .route("/", post(async || vec![b'x'; 256]))
        .route("/endless", post(async || endless()))
        .route("/hang", post(std::future::pending::<()>))
        .layer(layer);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("{}", listener.local_addr().unwrap());
    axum::serve(listener, app).await.unwrap();
}

struct Server {
    process: Child,
    address: SocketAddr,
}

impl Server {
    fn start() -> Self {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("ulimit -d {CAP_KIB}; exec \"$0\" serve")]);
        let mut process =
            shell.arg(env::current_exe().unwrap()).stdout(Stdio::piped()).spawn().unwrap();
        let address = BufReader::new(process.stdout.take().unwrap()).lines().next();
        Self { process, address: address.unwrap().unwrap().parse().unwrap() }
    }

    fn mebibytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).expect("the server lives");
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
    }

    async fn connect(&self, protocol: Protocol) -> Connection {
        Connection::open(self.address, protocol).await.unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn keyed(path: &str, body: impl Into<Body>) -> Request {
    request(&format!("POST {path}"), &[("idempotency-key", &fastrand::u128(..).to_string())], body)
}

/// Runs `step` on several callers at once, ten times. Prints how the peak moved.
async fn rounds(name: &str, step: impl AsyncFn(&Server)) {
    let (server, mut peaks, mut slowest) = (Server::start(), Vec::new(), Duration::ZERO);
    for _ in 0..10 {
        let start = Instant::now();
        join_all((0..CALLERS).map(|_| step(&server))).await;
        slowest = slowest.max(start.elapsed());
        peaks.push(server.mebibytes("VmHWM"));
    }
    println!("{name}: peak MiB after each round {peaks:?}; slowest round {slowest:.0?}");
}

async fn endless_request(server: &Server) {
    let reply = server.connect(Protocol::Http2).await.send(keyed("/", endless())).await;
    reply.is("413 request_too_large");
}

/// One caller reads 64 MiB, one reads nothing, and one leaves.
async fn endless_responses(server: &Server) {
    let open =
        async || server.connect(Protocol::Http1).await.call(keyed("/endless", "")).await.unwrap();
    let (mut read, _unread) = (open().await.into_body(), open().await);
    drop(open().await);
    let mut len = 0;
    while len < 64 << 20 {
        len += read.frame().await.unwrap().unwrap().into_data().unwrap().len();
    }
}

async fn disconnects() {
    let server = Server::start();
    for wave in 1..=3 {
        for _ in 0..100 {
            let sockets = join_all((0..80).map(async |_| {
                let mut socket = TcpStream::connect(server.address).await.unwrap();
                let key = fastrand::u128(..);
                let head =
                    format!("POST /hang HTTP/1.1\r\nHost: a\r\nIdempotency-Key: {key}\r\n\r\n");
                socket.write_all(head.as_bytes()).await.unwrap();
                socket
            }));
            let _open = sockets.await;
            sleep(SECOND / 100).await;
        }
        let start = Instant::now();
        let answer = send_to(server.address, keyed("/", "")).await.unwrap().status;
        let (time, peak) = (start.elapsed(), server.mebibytes("VmHWM"));
        println!(
            "{} disconnects: peak {peak} MiB; a new key gets {answer} in {time:.1?}",
            wave * 8000
        );
        assert_eq!(answer == 503, wave > 1);
    }
    sleep(21 * SECOND).await;
    assert_eq!(send_to(server.address, keyed("/", "")).await.unwrap().status, 200);
}

async fn soak(length: Duration) {
    let (server, mut resident, mut total) = (Server::start(), Vec::new(), 0);
    for _ in 0..10 {
        let start = Instant::now();
        let counts = join_all((0..CALLERS).map(async |_| {
            let (mut connection, mut count) = (server.connect(Protocol::Http1).await, 0);
            while start.elapsed() < length / 10 {
                assert_eq!(connection.send(keyed("/", vec![b'x'; 256])).await.status, 200);
                count += 1;
            }
            count
        }));
        total += counts.await.iter().sum::<u64>();
        resident.push(server.mebibytes("VmRSS"));
    }
    println!("soak: {total} keys in {length:?}; resident MiB after each tenth {resident:?}");
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    if env::args().any(|argument| argument == "serve") {
        return serve().await;
    }
    rounds("endless requests", endless_request).await;
    rounds("endless responses", endless_responses).await;
    disconnects().await;
    soak(env::var("SOAK_SECONDS").map_or(600, |seconds| seconds.parse().unwrap()) * SECOND).await;
}
