//! A step in a handler's SQLite transaction.

use axum::response::Result;
use futures_util::future::join_all;
use http::StatusCode;
use sqlx::{Acquire, AssertSqlSafe, SqliteConnection};
use tower_idempotency::{Attempt, PendingStep, StepError};

use crate::{harness::sqlite_shop::Shop, support::*};

const BROKEN: StatusCode = StatusCode::BAD_GATEWAY;

async fn save(
    pending: &PendingStep<'_, i64>,
    id: i64,
    on: &mut SqliteConnection,
) -> sqlx::Result<()> {
    let statement = pending.statement(&id);
    let query = sqlx::query(AssertSqlSafe(statement.sql())).bind(statement.parameter());
    query.execute(on).await.map(drop)
}

/// Runs `work` as the step, and answers with its value.
async fn step<'a, F: Future<Output = Result<(), StatusCode>>>(
    shop: &'a Shop,
    attempt: &'a Attempt,
    work: impl FnOnce(PendingStep<'a, i64>) -> F,
) -> Result<String, StepError<StatusCode>> {
    Ok(format!("order {}", shop.store.step(attempt, "order", work).await?))
}

async fn order(shop: &Shop, pending: &PendingStep<'_, i64>) -> Result<(), StatusCode> {
    let (mut transaction, id) = shop.order().await;
    save(pending, id, &mut transaction).await.unwrap();
    transaction.commit().await.map_err(|_| BROKEN)
}

/// Commits although the statement fails, and returns why it did.
async fn order_carelessly(shop: &Shop, pending: &PendingStep<'_, i64>) -> String {
    let (mut transaction, id) = shop.order().await;
    let error = save(pending, id, &mut transaction).await.unwrap_err();
    transaction.commit().await.unwrap_err();
    error.to_string()
}

#[tokio::test]
async fn a_committed_step_is_resumed_among_others() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |shop, attempt, run| -> Result<String> {
        let before = attempt.step("before", async |_| Ok::<_, StatusCode>(run)).await?;
        let order = step(&shop, &attempt, async |pending| order(&shop, &pending).await).await?;
        let after = attempt.step_once("after", async || Ok::<_, StatusCode>(run)).await?;
        if run == 1 { Err(BROKEN.into()) } else { Ok(format!("{before} {order} {after}")) }
    });
    assert_eq!(app.send(post("k")).await.status, BROKEN);
    app.send(post("k")).await.is("200 1 order 1 1");
    app.send(post("k")).await.is("200 1 order 1 1 (replay)");
    assert_eq!((app.runs(), shop.orders().await), (2, (1, vec![1])));
}

#[tokio::test]
async fn only_what_was_committed_counts_whatever_the_closure_returns() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |shop, attempt, run| {
        step(&shop, &attempt, async |pending| {
            let (mut transaction, id) = shop.order().await;
            save(&pending, id, &mut transaction).await.unwrap();
            if run < 3 { transaction.rollback().await } else { transaction.commit().await }
                .unwrap();
            if run == 2 { Ok(()) } else { Err(BROKEN) }
        })
        .await
    });
    assert_eq!(app.send(post("k")).await.status, BROKEN);
    app.send(post("k")).await.is("503 store_unavailable");
    app.send(post("k")).await.is("200 order 3");
    assert_eq!(shop.orders().await, (3, vec![3]));
}

#[tokio::test]
async fn a_lost_claim_rolls_back_even_if_the_error_is_ignored() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |shop, attempt, _| {
        step(&shop, &attempt, async |pending| {
            shop.take_over().await;
            assert!(order_carelessly(&shop, &pending).await.contains("holds no claim"));

            let (mut outer, id) = shop.order().await;
            let mut savepoint = outer.begin().await.unwrap();
            save(&pending, id, &mut savepoint).await.unwrap_err();
            drop(savepoint);
            let _ = outer.commit().await;
            Ok(())
        })
        .await
    });
    app.send(post("k")).await.is("409 in_flight");
    assert_eq!(shop.orders().await, (2, vec![]));
}

#[tokio::test]
async fn a_savepoint_counts_only_if_the_outer_transaction_commits() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |shop, attempt, run| {
        step(&shop, &attempt, async |pending| {
            let (mut outer, id) = shop.order().await;
            let mut savepoint = outer.begin().await.unwrap();
            save(&pending, id, &mut savepoint).await.unwrap();
            savepoint.commit().await.unwrap();
            if run == 1 { outer.rollback().await } else { outer.commit().await }.map_err(|_| BROKEN)
        })
        .await
    });
    app.send(post("k")).await.is("503 store_unavailable");
    app.send(post("k")).await.is("200 order 2");
    assert_eq!(shop.orders().await, (2, vec![2]));
}

#[tokio::test]
async fn a_step_that_is_tried_again_after_an_unseen_commit_keeps_its_first_rows() {
    let shop = Shop::open().await;
    let (app, link) = shop.app(async |shop, attempt, _| {
        let unseen = step(&shop, &attempt, async |pending| order(&shop, &pending).await).await;
        assert!(matches!(unseen, Err(StepError::Rejected(_))), "{unseen:?}");
        step(&shop, &attempt, async |pending| {
            assert!(order_carelessly(&shop, &pending).await.contains("already stored"));
            Err(BROKEN)
        })
        .await
    });
    let first = std::sync::Mutex::new(Some(Fault::DOWN));
    link.plan(move |call| first.lock().unwrap().take_if(|_| call == Call::Lookup));
    app.send(post("k")).await.is("200 order 1");
    assert_eq!(shop.orders().await, (2, vec![1]));
}

#[tokio::test]
async fn takeovers_in_one_batch_get_their_own_steps() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |_, attempt, _| -> Result<StatusCode> {
        let own = attempt.record_id().to_string();
        let work = async |_| if attempt.is_takeover() { Err(BROKEN) } else { Ok(own.clone()) };
        assert_eq!(attempt.step("id", work).await?, own);
        Ok(if attempt.is_takeover() { StatusCode::OK } else { BROKEN })
    });
    for status in [BROKEN, StatusCode::OK] {
        for reply in join_all((0..50).map(|key| app.send(post(&key.to_string())))).await {
            assert_eq!(reply.status, status);
        }
    }
}

#[tokio::test]
async fn the_note_of_a_failed_step_does_not_erase_one_that_committed_unseen() {
    let shop = Shop::open().await;
    let (app, _) = shop.app(async |shop, attempt, run| -> Result<String> {
        attempt.input(()).await?;
        let committed = tokio::sync::Notify::new();
        let (shop, committed) = (&shop, &committed);
        let order = step(shop, &attempt, |pending| async move {
            order(shop, &pending).await?;
            committed.notify_one();
            if run == 1 { std::future::pending().await } else { Ok(()) }
        });
        // As a timeout would, this drops the step before it has learnt of its commit.
        tokio::select! {
            order = order => Ok(order?),
            () = committed.notified(), if run == 1 => Err(BROKEN.into()),
        }
    });
    app.send(post("k")).await.is("502 ");
    app.send(post("k")).await.is("200 order 1");
    assert_eq!(shop.orders().await, (1, vec![1]));
}
