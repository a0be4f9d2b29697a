//! A tracked record that the handler's own transaction finishes.

use axum::response::IntoResponse;
use sqlx::{AssertSqlSafe, Connection, PgPool, raw_sql};
use tower_idempotency::{
    IdempotencyLayer, IdempotencyStore, PostgresStore, SqliteStore, Workspace,
    admin::{Admin, Finding},
    store::{RecordId, StepWrite, StoredResponse},
};

use super::{assert_expires_in, attempt, tracked};
use crate::{
    harness::{sqlite_shop::pool, *},
    support::*,
};

fn tracking<St: IdempotencyStore + Clone>(store: &St) -> IdempotencyLayer<St> {
    let builder = IdempotencyLayer::builder(store.clone(), Workspace::single());
    builder.track_unfinished(MONTH).build().unwrap()
}

async fn assert_is_finished_for_a_day(app: App, store: &impl IdempotencyStore, key: &str) {
    app.send(post(key)).await.is("200 ordered");
    app.send(post(key)).await.is("200 ordered (replay)");
    assert_expires_in(&store.inspect(&RecordId::new("", key)).await.unwrap().unwrap(), DAY);
}

#[tokio::test]
async fn on_postgres_under_each_role_and_in_a_savepoint() {
    let url = Postgres::shared().database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    let pool = PgPool::connect(&url).await.unwrap();
    let [narrow, wide] = [(); 2].map(|()| format!("role_{:x}", fastrand::u64(..)));
    let grants = format!(
        "CREATE ROLE {narrow}; CREATE ROLE {wide}; GRANT ALL ON idempotency_records TO {wide};
        GRANT EXECUTE ON FUNCTION idempotency_records_finish, idempotency_records_write TO {narrow}"
    );
    execute(&url, &grants).await;

    for (role, by_statement) in [&narrow, &wide].map(|it| [(it, false), (it, true)]).concat() {
        let (own, pool, switch) = (store.clone(), pool.clone(), format!("SET LOCAL ROLE {role}"));
        let app = App::new(tracking(&store), move |_, request| {
            let (store, pool, switch) = (own.clone(), pool.clone(), switch.clone());
            let (attempt, response) = (attempt(&request), "ordered".into_response());
            async move {
                let mut outer = pool.begin().await.unwrap();
                raw_sql(AssertSqlSafe(switch)).execute(&mut *outer).await.unwrap();
                let mut savepoint = outer.begin().await.unwrap();
                let response = if by_statement {
                    let (save, response) =
                        store.commit_statement(&attempt, response).await.unwrap();
                    let save = sqlx::query(AssertSqlSafe(save.sql())).bind(save.parameter());
                    save.execute(&mut *savepoint).await.unwrap();
                    savepoint.commit().await.unwrap();
                    response
                } else {
                    store.commit(savepoint, &attempt, response).await.unwrap()
                };
                outer.commit().await.unwrap();
                response
            }
        });
        assert_is_finished_for_a_day(app, &store, &format!("{role} {by_statement}")).await;
    }
    assert_eq!(rows(&url, "SELECT FROM idempotency_records WHERE steps IS NULL").await, 4);
}

/// PostgreSQL looks for conflicts by the page of an index, and that of unfinished records has only one.
#[tokio::test]
async fn serializable_steps_of_other_keys_do_not_conflict_over_the_index() {
    let url = Postgres::shared().database().await;
    let store = PostgresStore::connect(&url).await.unwrap();
    let pool = PgPool::connect(&at_level(&url, "serializable")).await.unwrap();
    let finished = "INSERT INTO idempotency_records (id, fingerprint, attempt, response, expires_at, lease_until)
        SELECT decode(md5(n::text), 'hex'), '', 1, '', 'infinity', now() FROM generate_series(1, 10000) n;
        ANALYZE idempotency_records";
    execute(&url, finished).await;
    store.claim(&tracked(claim("first"))).await.unwrap();
    let index = "SELECT FROM pg_index WHERE indpred IS NOT NULL AND indisvalid";
    until_rows(&url, index, 1).await;

    let (own, gates) = (store.clone(), [(); 3].map(|()| Gate::default()));
    let held = gates.clone();
    let app = App::new(tracking(&store), move |run, request| {
        let (store, pool, gate) = (own.clone(), pool.clone(), held[run - 1].clone());
        let attempt = attempt(&request);
        async move {
            let order = store.step(&attempt, "order", async |pending| {
                let (mut transaction, statement) = (pool.begin().await?, pending.statement(&1));
                let save = sqlx::query(AssertSqlSafe(statement.sql())).bind(statement.parameter());
                save.execute(&mut *transaction).await?;
                gate.pass().await;
                transaction.commit().await
            });
            order.await.map_or_else(|error| error.to_string(), |_: u8| "ordered".into())
        }
    });
    let mut calls = Vec::new();
    for (number, key) in ["a", "b", "c"].into_iter().enumerate() {
        calls.push(app.start(post(key)).await);
        let written = "SELECT FROM pg_stat_activity WHERE datname = current_database()
            AND state = 'idle in transaction' AND backend_xid IS NOT NULL";
        until_rows(&url, written, number + 1).await;
    }
    for (gate, call) in gates.iter().zip(calls).rev() {
        gate.open();
        call.await.unwrap().is("200 ordered");
    }
}

#[tokio::test]
async fn the_function_that_any_role_may_call_leaves_a_committed_record_alone() {
    let url = Postgres::shared().database().await;
    let (store, claim) = (PostgresStore::connect(&url).await.unwrap(), tracked(claim("k")));
    store.claim(&claim).await.unwrap();
    store.complete(&claim, &StoredResponse::from_bytes("x")).await.unwrap();
    execute(&url, "SELECT idempotency_records_untrack(id || owner, 0) FROM idempotency_records")
        .await;
    assert_expires_in(&store.inspect(claim.id()).await.unwrap().unwrap(), DAY);
}

#[tokio::test]
async fn on_sqlite_no_way_of_finishing_leaves_a_label() {
    let scratch = Scratch::new();
    let store = SqliteStore::open(scratch.file("shop.db")).await.unwrap();
    let pool = pool(&scratch).await;
    let labels = async || {
        let sql = "SELECT 1 FROM idempotency_records WHERE length(fingerprint) > 32
            UNION ALL SELECT 1 FROM idempotency_records_saved_steps";
        sqlx::query(sql).fetch_all(&pool).await.unwrap().len()
    };
    let shared = (store.clone(), pool.clone());
    let app = App::new(tracking(&store), move |_, request| {
        let ((store, pool), attempt) = (shared.clone(), attempt(&request));
        async move {
            attempt.step("charge", async |_| Ok::<_, ()>(1)).await.unwrap();
            let transaction = pool.begin_with("BEGIN IMMEDIATE").await.unwrap();
            store.commit(transaction, &attempt, "ordered".into_response()).await.unwrap()
        }
    });
    assert_is_finished_for_a_day(app, &store, "committed").await;
    let app = App::new(tracking(&store), async |_, _| "ordered");
    assert_is_finished_for_a_day(app, &store, "completed").await;

    let claim = tracked(claim("resolved"));
    store.claim(&claim).await.unwrap();
    let steps = StepWrite::new(1, 1, claim.label().unwrap().clone());
    store.save_steps(&claim, &steps).await.unwrap();
    store.abandon(&claim).await.unwrap();
    assert_eq!(labels().await, 2);
    let seen = store.inspect(claim.id()).await.unwrap().unwrap();
    let finding = Finding::response(http::Response::new("ordered"));
    Admin::new(store).resolve(&seen, finding).await.unwrap();
    assert_eq!(labels().await, 0);
}
