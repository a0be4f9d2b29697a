//! A checkout in steps. A retry resumes where the last attempt stopped, and a reconciler finishes or
//! refunds what nobody retries. Start reading at `handler.rs`, and then `reconciler.rs`.
//!
//! ```sh
//! cargo run --example checkout --features sqlite
//! cargo run --example checkout --features sqlite,postgres -- --reconcile-every 5000 --store postgres://user@localhost/shop
//! cargo run --example checkout --features sqlite,redis -- --reconcile-every 5000 --store redis://localhost
//! ```
//!
//! With the `encryption` feature, it encrypts with the keyring in `IDEMPOTENCY_SECRETS`.

mod books;
mod guide;
mod handler;
mod moving;
mod orders;
mod probe;
mod reconciler;

use std::{error::Error, net::SocketAddr, path::PathBuf, process::ExitCode, time::Duration};

use axum::{Router, middleware::from_fn, routing::post};
use books::Books;
use clap::Parser;
use handler::Shop;
use orders::Orders;
use tokio::net::TcpListener;
use tower_idempotency::{IdempotencyLayer, Workspace};

/// How long a half-done checkout is kept for the reconciler, or for a person.
const TRACK_FOR: Duration = Duration::from_secs(30 * 86_400);

/// A checkout in steps, which a retry or a reconciler resumes where the last attempt stopped.
#[derive(Parser)]
struct Options {
    /// The address to listen on.
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
    /// redis://HOST, postgres://USER@HOST/DATABASE or sqlite:PATH [default: SQLite, with the books]
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// The store to move to, from --store. The orders are then kept in the books.
    #[arg(long, value_name = "URL", requires = "stage")]
    move_to: Option<String>,
    /// How far the move has come. Deploy each stage to every instance before the next.
    #[arg(long, requires = "move_to")]
    stage: Option<moving::Stage>,
    /// Where the simulated provider and gateway keep their books. Instances can share it.
    #[arg(long, value_name = "DIRECTORY", default_value = "target/checkout")]
    books: PathBuf,
    /// How long a crashed instance's keys stay in flight.
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 30_000)]
    lease: u64,
    /// How long a finished checkout is replayed.
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 86_400_000)]
    ttl: u64,
    /// Track unfinished checkouts, and look for them this often. It adds a step, so all instances on
    /// a store must have it or lack it [default: 5000, or off with --store]
    #[arg(long, value_name = "MILLISECONDS")]
    reconcile_every: Option<u64>,
    /// How long one of the reconciler's tries may take.
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 60_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    deadline: u64,
    /// After this many tries, the reconciler leaves a checkout for a person.
    #[arg(long, value_name = "COUNT", default_value_t = 15)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    max_tries: u32,
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let Err(error) = serve(Options::parse()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}

async fn serve(options: Options) -> Result<(), Box<dyn Error>> {
    let directory = std::path::absolute(&options.books)?;
    let books = Books::open(directory.clone())
        .map_err(|error| format!("cannot keep books in {directory:?}: {error}"))?;
    let reconcile_every = options.reconcile_every.or(options.store.is_none().then_some(5000));
    let reconcile_every = reconcile_every.map(Duration::from_millis);
    let url = options.store.unwrap_or_else(|| format!("sqlite:{}/shop.db", directory.display()));
    let (store, orders) = match options.move_to.zip(options.stage) {
        Some((new, stage)) => (stage.open(&url, &new).await?, Orders::in_book(&books)),
        None => Orders::open(&url, &books).await?,
    };
    let shop = Shop { books, orders, has_reconciler: reconcile_every.is_some() };

    // The example has no accounts. A real shop gives each customer a workspace.
    let mut builder = IdempotencyLayer::builder(store, Workspace::single())
        .require_key(true)
        .lease(Duration::from_millis(options.lease))
        .ttl(Duration::from_millis(options.ttl));
    if shop.has_reconciler {
        builder = builder.track_unfinished(TRACK_FOR);
    }
    let layer = match std::env::var("IDEMPOTENCY_SECRETS") {
        #[cfg(feature = "encryption")]
        Ok(secrets) => builder.encrypt(secrets.parse()?).build()?,
        #[cfg(not(feature = "encryption"))]
        Ok(_) => return Err("IDEMPOTENCY_SECRETS needs the `encryption` feature".into()),
        Err(_) => builder.build()?,
    };
    let app = Router::new()
        .route("/checkout", post(handler::handle))
        .route_layer(from_fn(probe::attach))
        .route_layer(layer.clone())
        .route("/resume", post(probe::resume))
        .with_state(shop.clone());

    let listener = TcpListener::bind(options.listen)
        .await
        .map_err(|error| format!("cannot listen on {}: {error}", options.listen))?;
    guide::print(listener.local_addr()?, &directory, reconcile_every);
    if let Some(every) = reconcile_every {
        let reconciler = reconciler::build(&layer, shop)
            .every(every.max(Duration::from_millis(1)))
            .deadline(Duration::from_millis(options.deadline))
            .max_tries(options.max_tries);
        tokio::spawn(reconciler.run());
    }
    let interrupted = async {
        _ = tokio::signal::ctrl_c().await;
        // A held attempt would keep the server from ending.
        probe::resume().await;
    };
    axum::serve(listener, app).with_graceful_shutdown(interrupted).await?;
    // This stops the reconciler too, and waits for the tries that it has begun.
    layer.drain().await;
    Ok(())
}
