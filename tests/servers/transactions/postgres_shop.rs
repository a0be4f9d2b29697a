//! An application that keeps its orders in the store's PostgreSQL database.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, PgPool, postgres::PgConnectOptions, raw_sql};
use tower_idempotency::PostgresStore;

pub(super) struct Shop {
    pub(super) url: String,
    pub(super) pool: PgPool,
    pub(super) store: PostgresStore,
}

impl Shop {
    pub(super) async fn open(url: &str) -> Arc<Self> {
        let options = url.parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
        let pool = PgPool::connect_with(options).await.unwrap();
        let shop =
            Self { url: url.into(), pool, store: PostgresStore::connect(url).await.unwrap() };
        shop.run("CREATE TABLE orders (id serial); GRANT ALL ON orders TO PUBLIC").await;
        Arc::new(shop)
    }

    pub(super) async fn run(&self, sql: &str) {
        raw_sql(AssertSqlSafe(sql)).execute(&self.pool).await.unwrap();
    }

    pub(super) async fn orders(&self) -> usize {
        raw_sql("SELECT FROM orders").fetch_all(&self.pool).await.unwrap().len()
    }
}
