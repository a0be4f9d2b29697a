//! A handler's own transaction counts only if it wrote to the attempt's own record.

use axum::{extract::Request, response::IntoResponse};
use http::StatusCode;
use sqlx::{Acquire, AssertSqlSafe, PgPool};
use tower_idempotency::{
    Attempt, IdempotencyStore, PostgresStore, StepError,
    admin::{Admin, Finding},
    store::RecordId,
};

use crate::{
    harness::{sqlite_shop::Shop, *},
    support::*,
};

const BROKEN: StatusCode = StatusCode::BAD_GATEWAY;

fn attempt_of(request: &Request) -> Attempt {
    request.extensions().get::<Attempt>().unwrap().clone()
}

/// The first run waits inside its step. Meanwhile its record goes, and a second run commits the step.
macro_rules! overtaken_step {
    ($store:expr, $pool:expr, $lapse:literal) => {
        for key in ["forgotten", "resolved"] {
            let (store, gate) = ($store.clone(), Gate::default());
            let state = (store.clone(), $pool.clone(), gate.clone());
            let app = App::new(layer(store.clone()), move |run, request| {
                let ((store, pool, gate), attempt) = (state.clone(), attempt_of(&request));
                async move {
                    let order = store.step(&attempt, "order", async |pending| {
                        if run == 1 {
                            gate.pass().await;
                        }
                        let statement = pending.statement(&run);
                        let save = sqlx::query(AssertSqlSafe(statement.sql()));
                        let saved = save.bind(statement.parameter()).execute(&pool).await;
                        saved.map(drop).map_err(|_| BROKEN)
                    });
                    let order = order.await?;
                    if run == 2 {
                        Err(StepError::Failed(BROKEN))
                    } else {
                        Ok(format!("order {order}"))
                    }
                }
            });
            let (first, id) = (app.start(post(key)).await, RecordId::new("", key));
            if key == "forgotten" {
                assert!(store.forget(&id).await.unwrap());
            } else {
                sqlx::raw_sql($lapse).execute(&$pool).await.unwrap();
                let seen = store.inspect(&id).await.unwrap().unwrap();
                Admin::new(store.clone()).resolve(&seen, Finding::no_effect()).await.unwrap();
            }
            app.send(post(key)).await.is("502 ");
            gate.open();
            first.await.unwrap().is("409 in_flight");
            app.send(post(key)).await.is("200 order 2");
        }
    };
}

async fn postgres() -> (PostgresStore, PgPool) {
    let url = Postgres::shared().database().await;
    (PostgresStore::connect(&url).await.unwrap(), PgPool::connect(&url).await.unwrap())
}

#[tokio::test]
async fn a_step_never_gets_the_value_of_a_later_record() {
    let ((store, pool), shop) = (postgres().await, Shop::open().await);
    overtaken_step!(store, pool, "UPDATE idempotency_records SET lease_until = '2000-01-01'");
    overtaken_step!(shop.store, shop.pool, "UPDATE keys SET lease_until = 0");
}

#[tokio::test]
async fn a_later_record_with_the_same_response_confirms_no_commit() {
    let ((store, pool), gate) = (postgres().await, Gate::default());
    let state = (store.clone(), pool, gate.clone());
    let app = App::new(layer(store.clone()), move |run, request| {
        let ((store, pool, gate), attempt) = (state.clone(), attempt_of(&request));
        async move {
            let ordered = "ordered".into_response();
            let (statement, response) = store.commit_statement(&attempt, ordered).await.unwrap();
            if run == 1 {
                gate.pass().await;
            }
            let save = sqlx::query(AssertSqlSafe(statement.sql())).bind(statement.parameter());
            assert_eq!(save.execute(&pool).await.is_ok(), run == 2);
            response
        }
    });
    let first = app.start(post("k")).await;
    assert!(store.forget(&RecordId::new("", "k")).await.unwrap());
    app.send(request("POST /", &[("idempotency-key", "k")], "another order"))
        .await
        .is("200 ordered");
    gate.open();
    first.await.unwrap().is("503 store_unavailable");
}

#[tokio::test]
async fn a_step_after_a_commit_is_invalid() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |shop, attempt: Attempt, _| {
        let (mut transaction, _) = shop.order().await;
        let ordered = "ordered".into_response();
        let committed = match attempt.key() {
            b"savepoint" => {
                shop.store.commit(transaction.begin().await.unwrap(), &attempt, ordered).await
            }
            _ => shop.store.commit(transaction, &attempt, ordered).await,
        };
        committed.unwrap();
        attempt.step("receipt", async |_| Ok::<_, StatusCode>(())).await
    });
    for key in ["savepoint", "outermost"] {
        assert!(!app.send(post(key)).await.is("500 step_invalid").says("commit").should_retry());
    }
    app.send(post("outermost")).await.is("200 ordered (replay)");
    assert_eq!(shop.orders().await, (2, vec![2]));
}

#[tokio::test]
async fn a_commit_that_is_not_confirmed_says_whether_its_claim_lapsed() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |shop, attempt: Attempt, _| {
        if attempt.key() == b"charged" {
            attempt.step_once("charge", async || Ok::<_, StatusCode>(())).await?;
        }
        let (mut transaction, _) = shop.order().await;
        let savepoint = transaction.begin().await.unwrap();
        let response = shop.store.commit(savepoint, &attempt, "ordered".into_response()).await;
        transaction.rollback().await.unwrap();
        if attempt.key() == b"late" {
            attempt.step("receipt", async |_| Ok(())).await?;
        }
        Ok::<_, StepError<StatusCode>>(response.unwrap())
    });
    for (key, answer, is_lapsed) in [
        ("plain", "503 store_unavailable", false),
        ("charged", "503 store_unavailable", true),
        ("late", "500 step_invalid", true),
    ] {
        let reply = app.send(post(key)).await;
        let record = shop.store.lookup(&RecordId::new("", key)).await.unwrap();
        assert_eq!(
            (record.is_some(), reply.is(answer).header("idempotency-unfinished")),
            (is_lapsed, is_lapsed.then_some("true"))
        );
    }
    assert_eq!(shop.orders().await, (3, vec![]));
}
