//! The layer on plain hyper: `cargo run --example hyper`.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicU64, Ordering},
};

use hyper::{Request, Response, body::Incoming};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
    service::TowerToHyperService,
};
use tokio::net::TcpListener;
use tower::{Layer, service_fn};
use tower_idempotency::{IdempotencyLayer, MemoryStore, RequestBody, Workspace};

/// The layer has read a keyed request's body, so the handler gets a `RequestBody` around hyper's.
async fn create_charge(_: Request<RequestBody<Incoming>>) -> Result<Response<String>, Infallible> {
    static CHARGES: AtomicU64 = AtomicU64::new(1);
    Ok(Response::new(format!("charge {}\n", CHARGES.fetch_add(1, Ordering::Relaxed))))
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::credentials());
    let service = TowerToHyperService::new(layer.layer(service_fn(create_charge)));

    let listener = TcpListener::bind("127.0.0.1:3000").await?;
    println!("Run this twice:");
    println!("curl -iX POST 127.0.0.1:3000/charges -H 'X-Api-Key: acme' -H 'Idempotency-Key: 1'");
    loop {
        let (stream, _) = listener.accept().await?;
        let service = service.clone();
        tokio::spawn(async move {
            let server = auto::Builder::new(TokioExecutor::new());
            if let Err(error) = server.serve_connection(TokioIo::new(stream), service).await {
                eprintln!("connection failed: {error}");
            }
        });
    }
}
