//! An application that keeps its orders in the store's SQLite file.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::{extract::Request, response::IntoResponse};
use sqlx::{AssertSqlSafe, SqlitePool, SqliteTransaction, raw_sql, sqlite::SqliteConnectOptions};
use tower_idempotency::{Attempt, SqliteStore};

use super::Scratch;
use crate::support::*;

pub(crate) struct Shop {
    pub(crate) pool: SqlitePool,
    pub(crate) store: SqliteStore,
    begun: AtomicUsize,
    _scratch: Scratch,
}

pub(crate) async fn pool(scratch: &Scratch) -> SqlitePool {
    let options = SqliteConnectOptions::new().filename(scratch.file("shop.db"));
    SqlitePool::connect_with(options.create_if_missing(true).busy_timeout(60 * SECOND))
        .await
        .unwrap()
}

impl Shop {
    pub(crate) async fn open() -> Arc<Self> {
        let scratch = Scratch::new();
        let store = SqliteStore::builder().table("keys").open(scratch.file("shop.db")).await;
        let (store, pool) = (store.unwrap(), pool(&scratch).await);
        let shop = Self { pool, store, begun: AtomicUsize::new(0), _scratch: scratch };
        shop.run("CREATE TABLE orders (id INTEGER PRIMARY KEY, parent REFERENCES orders DEFERRABLE INITIALLY DEFERRED)").await;
        Arc::new(shop)
    }

    pub(crate) async fn run(&self, sql: &str) {
        raw_sql(AssertSqlSafe(sql)).execute(&self.pool).await.unwrap();
    }

    /// As another instance would.
    pub(crate) async fn take_over(&self) {
        self.run("UPDATE keys SET owner = randomblob(16), attempt = attempt + 1").await;
    }

    /// A transaction that has inserted an order, and how many have been begun, which is its id.
    pub(crate) async fn order(&self) -> (SqliteTransaction<'static>, i64) {
        let id = self.begun.fetch_add(1, SeqCst) as i64 + 1;
        let mut transaction = self.pool.begin_with("BEGIN IMMEDIATE").await.unwrap();
        let insert = sqlx::query("INSERT INTO orders (id) VALUES (?)").bind(id);
        insert.execute(&mut *transaction).await.unwrap();
        (transaction, id)
    }

    /// How many orders were begun, and the ids of those that were committed.
    pub(crate) async fn orders(&self) -> (usize, Vec<i64>) {
        let ids = sqlx::query_scalar("SELECT id FROM orders").fetch_all(&self.pool).await;
        (self.begun.load(SeqCst), ids.unwrap())
    }

    /// The handler gets the number of its run, from 1.
    pub(crate) fn app<F>(
        self: &Arc<Self>,
        handler: impl Fn(Arc<Self>, Attempt, usize) -> F + Clone + Send + Sync + 'static,
    ) -> (App, Faulty<SqliteStore>)
    where
        F: Future<Output: IntoResponse> + Send + 'static,
    {
        let (shop, link) = (self.clone(), Faulty::new(self.store.clone()));
        let handler = move |run, request: Request| {
            handler(shop.clone(), request.extensions().get::<Attempt>().unwrap().clone(), run)
        };
        (App::new(layer(link.clone()), handler), link)
    }
}
