//! A checkout in three steps, whose retry resumes where the last attempt stopped. Start reading at
//! `handler.rs`.
//!
//! ```sh
//! cargo run --example checkout --features sqlite
//! cargo run --example checkout --features sqlite,postgres -- --store postgres://user@localhost/shop
//! cargo run --example checkout --features sqlite,redis -- --store redis://localhost
//! ```
//!
//! With the `encryption` feature, it encrypts with the keyring in `IDEMPOTENCY_SECRETS`.

mod books;
mod handler;
mod orders;
mod probe;

use std::{
    error::Error,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use axum::{Router, middleware::from_fn, routing::post};
use books::Books;
use clap::Parser;
use orders::Orders;
use tokio::net::TcpListener;
use tower_idempotency::{IdempotencyLayer, Workspace};

/// A checkout in three steps, whose retry resumes where the last attempt stopped.
#[derive(Parser)]
struct Options {
    /// The address to listen on.
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
    /// redis://HOST, postgres://USER@HOST/DATABASE or sqlite:PATH [default: SQLite, with the books]
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// Where the simulated provider and gateway keep their books. Instances can share it.
    #[arg(long, value_name = "DIRECTORY", default_value = "target/checkout")]
    books: PathBuf,
    /// How long a crashed instance's keys stay in flight.
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 30_000)]
    lease: u64,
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
    let url = options.store.unwrap_or_else(|| format!("sqlite:{}/shop.db", directory.display()));
    let (store, orders) = Orders::open(&url, &books).await?;

    // The example has no accounts. A real shop gives each customer a workspace.
    let builder = IdempotencyLayer::builder(store, Workspace::single())
        .require_key(true)
        .lease(Duration::from_millis(options.lease));
    let layer = match std::env::var("IDEMPOTENCY_SECRETS") {
        #[cfg(feature = "encryption")]
        Ok(secrets) => builder.encrypt(secrets.parse()?).build()?,
        #[cfg(not(feature = "encryption"))]
        Ok(_) => return Err("IDEMPOTENCY_SECRETS needs the `encryption` feature".into()),
        Err(_) => builder.build()?,
    };
    let app = Router::new()
        .route("/checkout", post(handler::checkout))
        .route_layer(from_fn(probe::attach))
        .route_layer(layer.clone())
        .route("/resume", post(probe::resume))
        .with_state((books, orders));

    let listener = TcpListener::bind(options.listen)
        .await
        .map_err(|error| format!("cannot listen on {}: {error}", options.listen))?;
    print_guide(listener.local_addr()?, &directory);
    let interrupted = async {
        _ = tokio::signal::ctrl_c().await;
        // A held attempt would keep the server from ending.
        probe::resume().await;
    };
    axum::serve(listener, app).with_graceful_shutdown(interrupted).await?;
    layer.drain().await;
    Ok(())
}

fn print_guide(address: SocketAddr, books: &Path) {
    // Records outlive the process, so each start suggests new carts.
    let number = fastrand::u32(100_000..999_999);
    let [first, second] = [number, number + 1].map(|number| {
        format!(
            "curl -i http://{address}/checkout -H 'Idempotency-Key: cart-{number}' \
             -H 'Content-Type: application/json' -d '{{\"cart\":\"cart-{number}\",\"cents\":1900}}'"
        )
    });
    println!(
        "Listening on http://{address}\n\n\
         Fail after the charge:\n  {first} -H 'Fail-At: before-order'\n\
         Retry. It resumes at the order, and does not charge again:\n  {first}\n\
         In another checkout, lose the SMS gateway's answer:\n  {second} -H 'Fail-At: sms-sent'\n\
         Retry. It gets 412, and does not send again:\n  {second}\n\
         See what was really charged and sent:\n  ls {:?} {:?}\n",
        books.join("charges"),
        books.join("sms"),
    );
}
