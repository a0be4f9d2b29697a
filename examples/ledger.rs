//! Transfers that are applied once, even if the process is killed at any moment.
//!
//! ```sh
//! cargo run --example ledger --features postgres -- --database postgres://user@localhost/ledger
//! ```

use std::{error::Error, net::SocketAddr, process::ExitCode, time::Duration};

use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Result},
    routing::{get, post},
};
use clap::Parser;
use serde::Deserialize;
use serde_json::{Value, json};
use sqlx::PgPool;
use tokio::net::TcpListener;
use tower_idempotency::{Attempt, IdempotencyLayer, PostgresStore, Workspace};

/// Transfers that are applied once, even if the process is killed at any moment.
#[derive(Parser)]
struct Options {
    /// The PostgreSQL database for the ledger and for the records.
    #[arg(long, value_name = "URL")]
    database: String,
    /// The address to listen on.
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
    /// How long a crashed instance's keys stay in flight.
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 30_000)]
    lease: u64,
}

const SCHEMA: &str = "
    SELECT pg_advisory_xact_lock(hashtext('ledger'));
    CREATE TABLE IF NOT EXISTS transfers (
        id bigserial PRIMARY KEY, payer text NOT NULL, payee text NOT NULL,
        amount bigint NOT NULL, memo text NOT NULL
    );
    CREATE TABLE IF NOT EXISTS accounts (name text PRIMARY KEY, balance bigint NOT NULL);";

#[derive(Deserialize)]
struct Transfer {
    from: String,
    to: String,
    amount: u32,
    #[serde(default)]
    memo: String,
}

async fn transfer(
    State((pool, store)): State<(PgPool, PostgresStore)>,
    attempt: Attempt,
    Json(Transfer { from, to, amount, memo }): Json<Transfer>,
) -> Result<impl IntoResponse> {
    if [&from, &to, &memo].iter().any(|text| text.len() > 200 || text.contains('\0')) {
        let problem = "from, to and memo take up to 200 bytes, and no NUL";
        return Err((StatusCode::UNPROCESSABLE_ENTITY, problem).into());
    }
    let amount = i64::from(amount);
    let mut transaction = pool.begin().await.map_err(internal)?;

    // Sorted, so that opposite transfers lock their accounts in the same order.
    let mut changes = [(&from, -amount), (&to, amount)];
    changes.sort();
    for (name, change) in changes {
        let add = "INSERT INTO accounts VALUES ($1, $2)
                   ON CONFLICT (name) DO UPDATE SET balance = accounts.balance + $2";
        let add = sqlx::query(add).bind(name).bind(change);
        add.execute(&mut *transaction).await.map_err(internal)?;
    }
    let insert = "INSERT INTO transfers VALUES (DEFAULT, $1, $2, $3, $4) RETURNING id";
    let insert = sqlx::query_scalar(insert).bind(&from).bind(&to).bind(amount).bind(&memo);
    let id: i64 = insert.fetch_one(&mut *transaction).await.map_err(internal)?;

    // In place of `transaction.commit()`: the rows and the response are committed together.
    let response = (StatusCode::CREATED, Json(json!({ "id": id }))).into_response();
    Ok(store.commit(transaction, &attempt, response).await?)
}

async fn balances(State((pool, _)): State<(PgPool, PostgresStore)>) -> Result<Json<Value>> {
    let select = sqlx::query_as("SELECT name, balance FROM accounts");
    let accounts: Vec<(String, i64)> = select.fetch_all(&pool).await.map_err(internal)?;
    Ok(Json(accounts.into_iter().collect()))
}

fn internal(error: sqlx::Error) -> StatusCode {
    tracing::error!(%error, "a query failed");
    StatusCode::INTERNAL_SERVER_ERROR
}

async fn serve(options: Options) -> Result<(), Box<dyn Error>> {
    let store = PostgresStore::connect(&options.database).await?;
    let pool = PgPool::connect(&options.database).await?;
    sqlx::raw_sql(SCHEMA).execute(&pool).await?;

    // One ledger that every caller may see, hence one workspace.
    let layer = IdempotencyLayer::builder(store.clone(), Workspace::single())
        .require_key(true)
        .lease(Duration::from_millis(options.lease))
        .build()?;
    let app = Router::new()
        .route("/transfers", post(transfer))
        .route("/accounts", get(balances))
        .layer(layer.clone())
        .with_state((pool, store));

    let listener = TcpListener::bind(options.listen).await?;
    let url = format!("http://{}", listener.local_addr()?);
    println!(
        "Listening on {url}\n\
         curl -i {url}/transfers -H 'Idempotency-Key: rent-1' -H 'Content-Type: application/json' \
         -d '{{\"from\":\"tenant\",\"to\":\"landlord\",\"amount\":700}}'\n\
         curl {url}/accounts"
    );
    axum::serve(listener, app)
        .with_graceful_shutdown(async { _ = tokio::signal::ctrl_c().await })
        .await?;
    layer.drain().await;
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    if let Err(error) = serve(Options::parse()).await {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
