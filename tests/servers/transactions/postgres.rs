//! The record in the handler's own transaction.

use std::time::Duration;

use axum::{extract::Request, response::IntoResponse};
use http::StatusCode;
use sqlx::AssertSqlSafe;
use tokio::time::sleep;
use tower_idempotency::{
    Attempt, IdempotencyLayer, OnFailure, PostgresStore, Recording, Workspace,
};

use super::postgres_shop::Shop;
use crate::{harness::*, support::*};

const LEASE: Duration = Duration::from_millis(1500);
const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];

impl Shop {
    /// The handler inserts an order, waits for the gate, and commits. It heeds the request's path.
    fn instance(&self, level: &'static str, gate: &Gate) -> (App, Faulty<PostgresStore>) {
        let link = Faulty::new(self.store.clone());
        let layer = IdempotencyLayer::builder(link.clone(), Workspace::single());
        let layer = layer.lease(LEASE).on_failure(OnFailure::Replay).max_response_bytes(100);
        let state = (self.pool.clone(), self.store.clone(), gate.clone());
        let handler = move |_, request: Request| {
            let (pool, store, gate) = state.clone();
            let attempt = request.extensions().get::<Attempt>().unwrap().clone();
            let path = request.uri().path().to_owned();
            async move {
                let begin = AssertSqlSafe(format!("BEGIN ISOLATION LEVEL {level}"));
                let mut transaction = pool.begin_with(begin).await.unwrap();
                let insert = sqlx::raw_sql("INSERT INTO orders DEFAULT VALUES");
                insert.execute(&mut *transaction).await.unwrap();
                gate.pass().await;

                let body = format!("attempt {}", attempt.number());
                let response = match &*path {
                    "/secret" => (Recording::Withhold, body).into_response(),
                    "/large" => body.repeat(100).into_response(),
                    "/failure" => (StatusCode::BAD_GATEWAY, body).into_response(),
                    _ => body.into_response(),
                };
                let committed = store.commit(transaction, &attempt, response).await;
                if path == "/panic" {
                    std::panic::resume_unwind(Box::new(()));
                }
                committed
            }
        };
        (App::new(layer.build().unwrap(), handler), link)
    }
}

fn open_gate() -> Gate {
    let gate = Gate::default();
    gate.open();
    gate
}

#[tokio::test]
async fn renewals_do_not_disturb_a_transaction_at_any_level() {
    let (shop, gate) = (Shop::open(&Postgres::shared().database().await).await, Gate::default());
    let mut calls = Vec::new();
    for level in LEVELS {
        let (app, _) = shop.instance(level, &gate);
        calls.push((level, app.start(post(level)).await, app));
    }
    sleep(2 * LEASE).await;
    for (key, _, app) in &calls {
        app.send(post(key)).await.is("409 in_flight");
    }
    gate.open();
    for (key, call, app) in calls {
        call.await.unwrap().is("200 attempt 1");
        app.send(post(key)).await.is("200 attempt 1 (replay)");
    }
    assert_eq!(shop.orders().await, 3);
}

#[tokio::test]
async fn an_owner_that_lost_its_claim_cannot_commit() {
    for level in LEVELS {
        let (shop, gate) =
            (Shop::open(&Postgres::shared().database().await).await, Gate::default());
        let ((stalled, link), (successor, _)) =
            (shop.instance(level, &gate), shop.instance(level, &open_gate()));
        let stale = stalled.start(post("k")).await;
        link.cut();
        settled(|| successor.send(post("k"))).await.is("200 attempt 2");
        link.mend();
        gate.open();

        assert!(stale.await.unwrap().should_retry());
        stalled.send(post("k")).await.is("200 attempt 2 (replay)");
        assert_eq!(shop.orders().await, 1, "{level}");
    }
}

#[tokio::test]
async fn a_commit_uses_up_the_key_whatever_follows() {
    for url in [Postgres::shared().database().await, PgBouncer::database().await] {
        let shop = Shop::open(&url).await;
        let (app, link) = shop.instance(LEVELS[0], &open_gate());
        // Only the transaction can have written the record.
        link.plan(|call| (call != Call::Claim).then_some(Fault::DOWN));
        for (path, retry) in [
            ("/panic", "200 attempt 1 (replay)"),
            ("/failure", "502 attempt 1 (replay)"),
            ("/secret", "410 response_not_stored"),
            ("/large", "410 response_not_stored"),
        ] {
            let sent = || request(&format!("POST {path}"), &[("idempotency-key", path)], "");
            match tokio::spawn(app.send(sent())).await {
                Ok(first) => assert_eq!(first.body.len(), if path == "/large" { 900 } else { 9 }),
                Err(_) => assert_eq!(path, "/panic"),
            }
            app.send(sent()).await.is(retry);
        }
        assert_eq!(shop.orders().await, 4);
    }
}

#[tokio::test]
async fn a_commit_that_fails_leaves_neither_rows_nor_record() {
    let url = Postgres::shared().database().await;
    let shop = Shop::open(&url).await;
    let (app, _) = shop.instance(LEVELS[0], &open_gate());
    let refuse_first = "ALTER TABLE orders ADD UNIQUE (id) DEFERRABLE INITIALLY DEFERRED;
                        INSERT INTO orders VALUES (1)";
    execute(&url, refuse_first).await;
    app.send(post("k")).await.is("503 store_unavailable");
    app.send(post("k")).await.is("200 attempt 1");
    assert_eq!(shop.orders().await, 2);
}

#[tokio::test]
async fn a_process_that_stalls_before_its_commit_locks_the_record_only_for_a_lease() {
    let url = Postgres::shared().database().await;
    let shop = Shop::open(&url).await;
    // A deferred trigger runs as the commit starts, and sees the timeout that held until then.
    let note_timeout = "
        CREATE TABLE seen (timeout text);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO seen VALUES (current_setting('idle_in_transaction_session_timeout'));
            RETURN NULL;
        END $$;
        CREATE CONSTRAINT TRIGGER note AFTER INSERT ON orders INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION note()";
    execute(&url, note_timeout).await;
    shop.instance(LEVELS[0], &open_gate()).0.send(post("k")).await.is("200 attempt 1");

    let read = "SELECT timeout, current_setting('idle_in_transaction_session_timeout') FROM seen";
    let (before, after): (String, String) =
        sqlx::query_as(read).fetch_one(&shop.pool).await.unwrap();
    assert_eq!((&*before, &*after), ("1500ms", "0"));
}
