//! The record in a handler's SQLite transaction.

use axum::response::{IntoResponse, Response};
use sqlx::{Acquire, SqliteTransaction, raw_sql};
use tower_idempotency::{Attempt, CommitError};

use crate::{harness::sqlite_shop::Shop, support::*};

async fn commit(
    shop: &Shop,
    transaction: SqliteTransaction<'_>,
    attempt: &Attempt,
) -> Result<Response, CommitError> {
    Ok(shop.store.commit(transaction, attempt, "ordered".into_response()).await?.into_response())
}

#[tokio::test]
async fn an_outermost_commit_needs_no_other_call_to_the_store() {
    let shop = Shop::open().await;
    let (app, link) = shop.app(async |shop, attempt, _| {
        let response = commit(&shop, shop.order().await.0, &attempt).await;
        let again = commit(&shop, shop.order().await.0, &attempt).await;
        assert!(matches!(again, Err(CommitError::AlreadyCommitted)), "{again:?}");
        response
    });
    link.plan(|call| (call != Call::Claim).then_some(Fault::DOWN));
    app.send(post("k")).await.is("200 ordered");
    app.send(post("k")).await.is("200 ordered (replay)");
    assert_eq!((app.runs(), shop.orders().await), (1, (2, vec![1])));
}

#[tokio::test]
async fn a_lost_claim_cannot_commit() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |shop, attempt, _| {
        shop.take_over().await;
        commit(&shop, shop.order().await.0, &attempt).await
    });
    app.send(post("k")).await.is("409 in_flight");
    assert_eq!(shop.orders().await, (1, vec![]));
}

#[tokio::test]
async fn a_savepoint_is_a_success_only_if_the_outer_transaction_commits() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |shop, attempt, run| {
        let (mut outer, _) = shop.order().await;
        let response = commit(&shop, outer.begin().await.unwrap(), &attempt).await.unwrap();
        if run == 1 { outer.rollback().await } else { outer.commit().await }.unwrap();
        response
    });
    app.send(post("k")).await.is("503 store_unavailable");
    app.send(post("k")).await.is("200 ordered");
    app.send(post("k")).await.is("200 ordered (replay)");
    assert_eq!(shop.orders().await, (2, vec![2]));
}

#[tokio::test]
async fn a_transaction_that_fails_records_nothing_and_can_be_run_again() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |shop, attempt, _| {
        let (mut undone, _) = shop.order().await;
        let twice = raw_sql("INSERT OR ROLLBACK INTO orders SELECT * FROM orders");
        twice.execute(&mut *undone).await.unwrap_err();
        let error = commit(&shop, undone, &attempt).await.unwrap_err();
        assert!(matches!(error, CommitError::Aborted), "{error:?}");

        let (mut orphan, _) = shop.order().await;
        raw_sql("UPDATE orders SET parent = 99").execute(&mut *orphan).await.unwrap();
        let error = commit(&shop, orphan, &attempt).await.unwrap_err();
        assert!(matches!(error, CommitError::Constraint(_)), "{error:?}");

        let mut stale = shop.pool.begin().await.unwrap();
        raw_sql("SELECT * FROM orders").execute(&mut *stale).await.unwrap();
        shop.run("CREATE TABLE later (unused)").await;
        let error = commit(&shop, stale, &attempt).await.unwrap_err();
        assert!(matches!(error, CommitError::Conflict(_)), "{error:?}");

        commit(&shop, shop.order().await.0, &attempt).await
    });
    app.send(post("k")).await.is("200 ordered");
    app.send(post("k")).await.is("200 ordered (replay)");
    assert_eq!(shop.orders().await, (3, vec![3]));
}
