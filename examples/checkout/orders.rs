//! The step that writes the order: in a transaction with the step's value, where the store has them.

use std::error::Error;

use axum::http::StatusCode;
use sqlx::{
    AssertSqlSafe, SqlitePool,
    sqlite::{SqliteConnectOptions, SqlitePoolOptions},
};
use tower_idempotency::{Attempt, BoxStore, PendingStep, SqliteStore, StepError};

use crate::{books::Books, probe::Probe};

/// Nothing here makes a cart unique, so only the step keeps its order from being written twice.
const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS orders (
    cart text NOT NULL, id text PRIMARY KEY, charge text NOT NULL
)";

/// An order is written or given up by one and the same step, so that only one of them can happen.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Intent {
    Write,
    GiveUp,
}

#[derive(Clone)]
pub(crate) struct Orders {
    place: Place,
    books: Books,
}

#[derive(Clone)]
enum Place {
    Sqlite(SqliteStore, SqlitePool),
    #[cfg(feature = "postgres-core")]
    Postgres(tower_idempotency::PostgresStore, sqlx::PgPool),
    /// Beside a store that has no transactions, such as Redis.
    Book,
}

impl Orders {
    /// Opens the store that `url` names, and the orders that go with it.
    pub(crate) async fn open(url: &str, books: &Books) -> Result<(BoxStore, Self), Box<dyn Error>> {
        let orders = |place| Self { place, books: books.clone() };
        match url.split_once(':') {
            Some(("sqlite", _)) => {
                let options: SqliteConnectOptions = url.parse()?;
                let store = SqliteStore::open(options.get_filename()).await?;
                // SQLite has one writer at a time, and a queue is fairer than its lock.
                let pool =
                    SqlitePoolOptions::new().max_connections(1).connect_with(options).await?;
                sqlx::query(SCHEMA).execute(&pool).await?;
                Ok((BoxStore::new(store.clone()), orders(Place::Sqlite(store, pool))))
            }
            #[cfg(feature = "postgres-core")]
            Some(("postgres" | "postgresql", _)) => {
                let store = tower_idempotency::PostgresStore::connect(url).await?;
                let pool = sqlx::PgPool::connect(url).await?;
                let schema = format!("SELECT pg_advisory_xact_lock(hashtext('orders')); {SCHEMA}");
                sqlx::raw_sql(AssertSqlSafe(schema)).execute(&pool).await?;
                Ok((BoxStore::new(store.clone()), orders(Place::Postgres(store, pool))))
            }
            _ => Ok((BoxStore::connect(url).await?, orders(Place::Book))),
        }
    }

    /// For a move, since a transaction cannot follow its record to another store.
    pub(crate) fn in_book(books: &Books) -> Self {
        Self { place: Place::Book, books: books.clone() }
    }

    /// The ids of a cart's order and of its charge.
    pub(crate) async fn find(&self, cart: &str) -> Result<Option<(String, String)>, StatusCode> {
        let select = "SELECT id, charge FROM orders WHERE cart = $1";
        match &self.place {
            Place::Sqlite(_, pool) => {
                sqlx::query_as(select).bind(cart).fetch_optional(pool).await.map_err(unavailable)
            }
            #[cfg(feature = "postgres-core")]
            Place::Postgres(_, pool) => {
                sqlx::query_as(select).bind(cart).fetch_optional(pool).await.map_err(unavailable)
            }
            Place::Book => self.books.find("orders", cart).await,
        }
    }

    /// Returns the order's id, or `None` if it was given up. An earlier attempt's intent may stand.
    pub(crate) async fn step(
        &self,
        attempt: &Attempt,
        intent: Intent,
        cart: &str,
        charge: &str,
        probe: &Probe,
    ) -> Result<Option<String>, StepError<StatusCode>> {
        let begin = async || match intent {
            Intent::Write => {
                probe.at("order-begun").await.and_then(|()| self.books.check_stock(cart))
            }
            Intent::GiveUp => probe.at("giving-up").await,
        };
        // A macro, because the two databases differ only in their types.
        macro_rules! in_transaction {
            ($store:expr, $pool:expr) => {
                $store.step(attempt, "order", |pending: PendingStep<Option<String>>| async move {
                    let id = format!("or_{:016x}", fastrand::u64(..));
                    let id = (intent == Intent::Write).then_some(id);
                    begin().await?;
                    let mut transaction = $pool.begin().await.map_err(unavailable)?;

                    if let Some(id) = &id {
                        let insert = sqlx::query("INSERT INTO orders VALUES ($1, $2, $3)");
                        let insert = insert.bind(cart).bind(id).bind(charge);
                        insert.execute(&mut *transaction).await.map_err(unavailable)?;
                        probe.at("order-inserted").await?;
                    }

                    // The row and the step's value are committed together, or neither is.
                    let statement = pending.statement(&id);
                    let save = sqlx::query(AssertSqlSafe(statement.sql()));
                    let save = save.bind(statement.parameter());
                    save.execute(&mut *transaction).await.map_err(unavailable)?;
                    probe.at("order-uncommitted").await?;

                    transaction.commit().await.map_err(unavailable)?;
                    if self.books.is_late(cart) {
                        return Err(StatusCode::BAD_GATEWAY);
                    }
                    probe.at("order-made").await
                })
            };
        }
        match &self.place {
            Place::Sqlite(store, pool) => in_transaction!(store, pool).await,
            #[cfg(feature = "postgres-core")]
            Place::Postgres(store, pool) => in_transaction!(store, pool).await,
            Place::Book => {
                let upsert = |key| async move {
                    begin().await?;
                    self.books.upsert_order(key, intent, cart, charge, probe).await
                };
                attempt.step("order", upsert).await
            }
        }
    }
}

fn unavailable(error: sqlx::Error) -> StatusCode {
    tracing::error!(%error, "a query failed");
    StatusCode::SERVICE_UNAVAILABLE
}
