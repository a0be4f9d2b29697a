//! A keyless attempt writes the handler's own rows, and no record.

use axum::response::IntoResponse;
use sqlx::{AssertSqlSafe, PgPool, raw_sql};
use tower_idempotency::{Attempt, CommitError, PostgresStore, SqliteStore, StepError};

use crate::{
    harness::{sqlite_shop::pool, *},
    support::Reply,
};

const TABLE: &str = "CREATE TABLE orders (id integer PRIMARY KEY)";
const COUNTS: &str =
    "SELECT (SELECT count(*) FROM orders), (SELECT count(*) FROM idempotency_records)";

/// Commits orders 1 and 2. `$doom` leaves a transaction unable to commit.
macro_rules! take_orders {
    ($store:ident, $pool:ident, $doom:expr) => {
        raw_sql(TABLE).execute(&$pool).await.unwrap();
        let order = async |id: i32| {
            let mut transaction = $pool.begin().await.unwrap();
            let insert = sqlx::query("INSERT INTO orders VALUES ($1)").bind(id);
            insert.execute(&mut *transaction).await.unwrap();
            transaction
        };

        let attempt = Attempt::keyless();
        for commits in [false, true] {
            let step = $store.step(&attempt, "order", async |pending| {
                let (mut transaction, statement) = (order(1).await, pending.statement(&41));
                let save = sqlx::query(AssertSqlSafe(statement.sql())).bind(statement.parameter());
                save.execute(&mut *transaction).await?;
                if commits { transaction.commit().await } else { Err(sqlx::Error::PoolClosed) }
            });
            match step.await {
                Ok(value) => assert_eq!((value, commits), (41, true)),
                Err(error) => assert!(matches!(error, StepError::Failed(_)) && !commits, "{error}"),
            }
        }
        let response = $store.commit(order(2).await, &attempt, "ordered".into_response()).await;
        Reply::read(response.unwrap().into_response()).await.is("200 ordered");

        let mut doomed = order(3).await;
        raw_sql($doom).execute(&mut *doomed).await.unwrap_err();
        let refused = $store.commit(doomed, &Attempt::keyless(), ().into_response()).await;
        assert!(matches!(refused, Err(CommitError::Aborted)));
    };
}

#[tokio::test]
async fn on_postgres() {
    let url = Postgres::shared().database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    let pool = PgPool::connect(&url).await.unwrap();
    take_orders!(store, pool, "INSERT INTO orders VALUES (1)");

    let (statement, response) =
        store.commit_statement(&Attempt::keyless(), "ordered".into_response()).await.unwrap();
    let save = sqlx::query(AssertSqlSafe(statement.sql())).bind(statement.parameter());
    save.execute(&pool).await.unwrap();
    Reply::read(response.into_response()).await.is("200 ordered");
    assert_eq!(sqlx::query_as::<_, (i64, i64)>(COUNTS).fetch_one(&pool).await.unwrap(), (2, 0));
}

#[tokio::test]
async fn on_sqlite() {
    let scratch = Scratch::new();
    let store = SqliteStore::open(scratch.file("shop.db")).await.unwrap();
    let pool = pool(&scratch).await;
    take_orders!(store, pool, "INSERT OR ROLLBACK INTO orders VALUES (1)");
    assert_eq!(sqlx::query_as::<_, (i64, i64)>(COUNTS).fetch_one(&pool).await.unwrap(), (2, 0));
}
