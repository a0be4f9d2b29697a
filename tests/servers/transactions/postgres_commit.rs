//! `commit` in transactions that are not plain: savepoints, other roles, and failures.

use std::sync::Arc;

use axum::{
    extract::Request,
    response::{IntoResponse, Response},
};
use http::StatusCode;
use sqlx::{Acquire, AssertSqlSafe, PgTransaction, raw_sql};
use tower_idempotency::{
    Attempt, CommitError, IdempotencyLayer, IdempotencyStore, OnFailure, PostgresStore, Workspace,
};

use super::postgres_shop::Shop;
use crate::{harness::*, support::*};

const FINISH: &str = "FUNCTION idempotency_records_finish";

impl Shop {
    /// One that commits through the function, and one on version 1 of the schema.
    async fn both() -> [Arc<Self>; 2] {
        let server = Postgres::shared();
        let old = Self::open(&server.database().await).await;
        old.run(&format!("DROP {FINISH}, idempotency_records_additions")).await;
        [Self::open(&server.database().await).await, old]
    }

    /// A transaction that has inserted an order, and then run `sql`.
    async fn order(&self, sql: &str) -> PgTransaction<'static> {
        let mut transaction = self.pool.begin().await.unwrap();
        let sql = format!("INSERT INTO orders VALUES (1); {sql}");
        raw_sql(AssertSqlSafe(sql)).execute(&mut *transaction).await.unwrap();
        transaction
    }

    async fn commit(
        &self,
        transaction: PgTransaction<'_>,
        attempt: &Attempt,
    ) -> Result<Response, CommitError> {
        let response = (StatusCode::CREATED, "ordered").into_response();
        Ok(self.store.commit(transaction, attempt, response).await?.into_response())
    }

    /// The response to a commit on a savepoint, and the transaction around it.
    async fn commit_on_savepoint(&self, attempt: &Attempt) -> (Response, PgTransaction<'static>) {
        let mut outer = self.order("").await;
        (self.commit(outer.begin().await.unwrap(), attempt).await.unwrap(), outer)
    }

    /// Every failure is recorded, unless the layer knows better.
    fn app<F>(
        self: &Arc<Self>,
        handler: impl Fn(Arc<Self>, Attempt) -> F + Clone + Send + Sync + 'static,
    ) -> (App, Faulty<PostgresStore>)
    where
        F: Future<Output: IntoResponse> + Send + 'static,
    {
        let (shop, link) = (self.clone(), Faulty::new(self.store.clone()));
        let layer = IdempotencyLayer::builder(link.clone(), Workspace::single());
        let handler = move |_, request: Request| {
            handler(shop.clone(), request.extensions().get::<Attempt>().unwrap().clone())
        };
        (App::new(layer.on_failure(OnFailure::Replay).build().unwrap(), handler), link)
    }

    /// Orders once after `sql`, and answers with the response or the error's message.
    async fn order_after(self: &Arc<Self>, key: &str, sql: &str) -> Reply {
        let sql = sql.to_owned();
        let (app, _) = self.app(move |shop, attempt| {
            let sql = sql.clone();
            async move {
                let committed = shop.commit(shop.order(&sql).await, &attempt).await;
                committed.map_err(|error| error.to_string())
            }
        });
        app.send(post(key)).await
    }
}

#[tokio::test]
async fn a_savepoint_is_a_success_only_if_the_outer_transaction_commits() {
    let pooled = Shop::open(&PgBouncer::database().await).await;
    for shop in Shop::both().await.into_iter().chain([pooled]) {
        let (rolls_back, _) = shop.app(|shop, attempt| async move {
            let (response, outer) = shop.commit_on_savepoint(&attempt).await;
            outer.rollback().await.unwrap();
            response
        });
        let (commits, _) = shop.app(|shop, attempt| async move {
            let (response, outer) = shop.commit_on_savepoint(&attempt).await;
            outer.commit().await.unwrap();
            response
        });
        assert!(rolls_back.send(post("k")).await.is("503 store_unavailable").should_retry());
        assert_eq!(shop.orders().await, 0);
        commits.send(post("k")).await.is("201 ordered");
        commits.send(post("k")).await.is("201 ordered (replay)");
        assert_eq!(shop.orders().await, 1);
    }
}

#[tokio::test]
async fn a_savepoint_that_cannot_be_looked_up_is_replayed_later() {
    let shop = Shop::open(&Postgres::shared().database().await).await;
    let (app, link) = shop.app(|shop, attempt| async move {
        let (response, outer) = shop.commit_on_savepoint(&attempt).await;
        outer.commit().await.unwrap();
        response
    });
    link.plan(|call| (call == Call::Lookup).then_some(Fault::DOWN));
    app.send(post("k")).await.is("503 store_unavailable");
    app.send(post("k")).await.is("201 ordered (replay)");
    assert_eq!((app.runs(), shop.orders().await), (1, 1));
}

#[tokio::test]
async fn an_outer_transaction_that_commits_outside_the_layer_is_replayed_later() {
    let shop = Shop::open(&Postgres::shared().database().await).await;
    let (sender, mut open) = tokio::sync::mpsc::unbounded_channel();
    let (app, _) = shop.app(move |shop, attempt| {
        let sender = sender.clone();
        async move {
            let (response, outer) = shop.commit_on_savepoint(&attempt).await;
            sender.send(outer).unwrap();
            response
        }
    });
    app.send(post("k")).await.is("503 store_unavailable");
    open.recv().await.unwrap().commit().await.unwrap();
    app.send(post("k")).await.is("201 ordered (replay)");
    assert_eq!((app.runs(), shop.orders().await), (1, 1));
}

#[tokio::test]
async fn a_panic_after_a_savepoint_records_nothing() {
    let shop = Shop::open(&Postgres::shared().database().await).await;
    let (app, _) = shop.app(|shop, attempt| async move {
        let (response, outer) = shop.commit_on_savepoint(&attempt).await;
        if !attempt.is_takeover() {
            outer.rollback().await.unwrap();
            std::panic::resume_unwind(Box::new(()));
        }
        outer.commit().await.unwrap();
        response
    });
    tokio::spawn(app.send(post("k"))).await.unwrap_err();
    app.send(post("k")).await.is("201 ordered");
    assert_eq!(shop.orders().await, 1);
}

#[tokio::test]
async fn another_role_commits_through_the_function() {
    let [shop, old] = Shop::both().await;
    let role = format!("role_{:x}", fastrand::u64(..));
    let switch = format!("SET LOCAL ROLE {role}");
    shop.run(&format!("CREATE ROLE {role}")).await;
    for shop in [&shop, &old] {
        shop.order_after("no rights", &switch).await.says("EXECUTE on").says("migration_sql");
        shop.run(&format!("GRANT SELECT, UPDATE ON idempotency_records TO {role}")).await;
        shop.order_after("rights on the table", &switch).await.is("201 ordered");
        shop.run("ALTER TABLE idempotency_records ENABLE ROW LEVEL SECURITY").await;
        shop.order_after("hidden", &switch).await.says("row-level security").says("migration_sql");
    }

    // The migration needs no restart.
    execute(&old.url, &PostgresStore::builder().migration_sql().unwrap()).await;
    for shop in [shop, old] {
        shop.run(&format!("GRANT EXECUTE ON {FINISH} TO {role}")).await;
        shop.order_after("hidden, with the function", &switch).await.is("201 ordered");
        shop.run(&format!("REVOKE ALL ON idempotency_records FROM {role}")).await;
        shop.order_after("k", &switch).await.is("201 ordered");
        shop.order_after("k", &switch).await.is("201 ordered (replay)");
        assert_eq!(shop.orders().await, 3);
    }
}

#[tokio::test]
async fn a_transaction_may_change_its_search_path() {
    for shop in Shop::both().await {
        let elsewhere = "CREATE TEMP TABLE idempotency_records () ON COMMIT DROP;
                         SET LOCAL search_path = nowhere";
        shop.order_after("k", elsewhere).await.is("201 ordered");
        shop.order_after("k", elsewhere).await.is("201 ordered (replay)");
        assert_eq!(shop.orders().await, 1);
    }
}

#[tokio::test]
async fn each_failure_says_what_it_is_and_leaves_the_attempt_usable() {
    for shop in Shop::both().await {
        shop.run("ALTER TABLE orders ADD UNIQUE (id) DEFERRABLE INITIALLY DEFERRED").await;
        let (app, _) = shop.app(|shop, attempt| async move {
            let mut failed = shop.order("").await;
            raw_sql("SELECT 1 / 0").execute(&mut *failed).await.unwrap_err();
            let error = shop.commit(failed, &attempt).await.unwrap_err();
            assert!(matches!(error, CommitError::Aborted), "{error}");

            let twins = shop.order("INSERT INTO orders VALUES (1)").await;
            let error = shop.commit(twins, &attempt).await.unwrap_err();
            assert!(matches!(error, CommitError::Constraint(_)), "{error}");
            assert!(error.to_string().contains("orders_id_key"), "{error}");

            let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM orders";
            let stale = shop.pool.begin_with(begin).await.unwrap();
            shop.run("UPDATE idempotency_records SET attempt = attempt").await;
            let error = shop.commit(stale, &attempt).await.unwrap_err();
            assert!(matches!(error, CommitError::Conflict(_)), "{error}");

            let response = shop.commit(shop.order("").await, &attempt).await;
            let second = shop.order("DELETE FROM orders").await;
            let error = shop.commit(second, &attempt).await.unwrap_err();
            assert!(matches!(error, CommitError::AlreadyCommitted), "{error}");
            assert!(!attempt.is_lease_lost());
            response
        });
        app.send(post("k")).await.is("201 ordered");
        app.send(post("k")).await.is("201 ordered (replay)");
        assert_eq!(shop.orders().await, 1);
    }
}

#[tokio::test]
async fn a_lost_claim_cannot_commit() {
    for shop in Shop::both().await {
        let (app, _) = shop.app(|shop, attempt| async move {
            shop.store.forget(attempt.record_id()).await.unwrap();
            shop.commit(shop.order("").await, &attempt).await
        });
        app.send(post("k")).await.is("409 in_flight");
        assert_eq!(shop.orders().await, 0);
    }
}

#[tokio::test]
async fn a_commit_at_the_records_expiry_gets_its_grace() {
    for shop in Shop::both().await {
        let expire = "UPDATE idempotency_records SET expires_at = now()";
        shop.order_after("k", expire).await.is("201 ordered");
        shop.order_after("k", expire).await.is("201 ordered (replay)");
    }
}
