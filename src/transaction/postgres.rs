use std::error::Error;

use http::Response;
use http_body::Body;
use serde::{Serialize, de::DeserializeOwned};
use sqlx::{Postgres, Transaction};

use super::{
    commit::{keyless, prepare},
    error::{CommitError, explain},
    step::{PendingStep, step},
};
use crate::{
    engine::Attempt,
    response::ResponseBody,
    steps::StepError,
    store::{IdempotencyStore, PostgresStore, Statement, Transactional},
};

impl PostgresStore {
    /// Records `response` in the handler's own transaction, and commits it.
    ///
    /// A crash at any moment leaves both the handler's rows and the record, or neither, and an
    /// attempt that has lost its claim cannot commit. So the transaction's effects happen once,
    /// with no open window. It works at every isolation level.
    ///
    /// ```no_run
    /// use axum::{extract::State, http::StatusCode, response::{IntoResponse, Result}};
    /// use sqlx::PgPool;
    /// use tower_idempotency::{Attempt, PostgresStore};
    ///
    /// async fn order(
    ///     State((pool, store)): State<(PgPool, PostgresStore)>,
    ///     attempt: Attempt,
    /// ) -> Result<impl IntoResponse> {
    ///     let failed = |_| StatusCode::INTERNAL_SERVER_ERROR;
    ///     let mut transaction = pool.begin().await.map_err(failed)?;
    ///     let insert = sqlx::query("INSERT INTO orders DEFAULT VALUES");
    ///     insert.execute(&mut *transaction).await.map_err(failed)?;
    ///
    ///     let response = (StatusCode::CREATED, "ordered").into_response();
    ///     Ok(store.commit(transaction, &attempt, response).await?)
    /// }
    /// ```
    ///
    /// The response is recorded whatever its status, unless it is over the layer's limit or has
    /// [`Recording::Withhold`](crate::Recording::Withhold). Return it as it comes back: a replay lacks what is added later.
    ///
    /// `transaction` must be one of sqlx 0.9, in this store's database. If it is a savepoint,
    /// commit the outer transaction before the response reaches the layer. The layer then looks
    /// the record up, and answers 503 in the handler's place if it is not there.
    ///
    /// A transaction under a role that cannot see the store's table, as after `SET LOCAL ROLE`,
    /// needs `GRANT EXECUTE ON FUNCTION idempotency_records_finish` for that role. The function's
    /// name starts with the table's.
    ///
    /// # Errors
    ///
    /// See [`CommitError`].
    pub async fn commit<B>(
        &self,
        transaction: Transaction<'_, Postgres>,
        attempt: &Attempt,
        response: Response<B>,
    ) -> Result<Response<ResponseBody<B>>, CommitError>
    where
        B: Body,
        B::Error: Into<Box<dyn Error + Send + Sync>>,
    {
        if attempt.is_keyless() {
            return keyless(attempt, response, self.commit_alone(transaction)).await;
        }
        let (record, response) = prepare(attempt, response).await?;
        let claim = &attempt.write_claim();
        let written = self.complete_in(transaction, claim, &record).await;
        let written = written.map_err(|why| explain(attempt, why))?;
        // An outermost commit is trusted. A savepoint can still be undone, so the layer confirms it.
        let is_final = !written.is_under_savepoint;
        if !is_final {
            attempt.state().expect_commit(&record);
        }
        written.commit().await.map_err(|why| explain(attempt, why))?;
        if is_final {
            attempt.state().finish_commit();
        }
        Ok(response)
    }

    /// As [`commit`](Self::commit), for a transaction of any driver. Run the statement last in the
    /// transaction, commit, and return the response.
    ///
    /// ```no_run
    /// use axum::{http::StatusCode, response::{IntoResponse, Result}};
    /// use sqlx::{AssertSqlSafe, PgTransaction};
    /// use tower_idempotency::{Attempt, PostgresStore};
    ///
    /// async fn finish(
    ///     store: PostgresStore,
    ///     mut transaction: PgTransaction<'static>,
    ///     attempt: Attempt,
    /// ) -> Result<impl IntoResponse> {
    ///     let failed = |_| StatusCode::INTERNAL_SERVER_ERROR;
    ///     let (statement, response) = store.commit_statement(&attempt, "ordered".into_response()).await?;
    ///     let save = sqlx::query(AssertSqlSafe(statement.sql())).bind(statement.parameter());
    ///     save.execute(&mut *transaction).await.map_err(failed)?;
    ///     transaction.commit().await.map_err(failed)?;
    ///     Ok(response)
    /// }
    /// ```
    ///
    /// From this call on only that transaction can finish the record, and no step can be taken.
    /// When the handler returns, the layer looks the record up, and answers 503 in the handler's
    /// place if it is not there.
    ///
    /// A transaction under a role that cannot see the store's table needs
    /// `GRANT EXECUTE ON FUNCTION idempotency_records_write` for that role. The function's name
    /// starts with the table's.
    ///
    /// # Errors
    ///
    /// If the attempt has no claim or is a runner's, the body breaks, or the schema lacks its
    /// [migration](crate::store::PostgresStoreBuilder::migration_sql). Roll the transaction back.
    pub async fn commit_statement<B>(
        &self,
        attempt: &Attempt,
        response: Response<B>,
    ) -> Result<(Statement, Response<ResponseBody<B>>), CommitError>
    where
        B: Body,
        B::Error: Into<Box<dyn Error + Send + Sync>>,
    {
        if attempt.is_keyless() {
            let response = keyless(attempt, response, async { Ok(()) }).await?;
            return Ok((self.empty_statement(), response));
        }
        // The statement's function comes with the same addition as steps.
        self.check_steps()?;
        let (record, response) = prepare(attempt, response).await?;
        attempt.state().expect_commit(&record);
        Ok((self.record_statement(&attempt.write_claim(), &record), response))
    }

    /// A [step](Attempt::step) whose value is stored by the handler's own transaction, with any
    /// driver. A crash leaves both its rows and its value, or neither, so they are written once.
    ///
    /// `work` begins a transaction in this store's database, writes its rows, runs the
    /// [statement](PendingStep::statement) for its value, and commits.
    ///
    /// ```no_run
    /// use sqlx::{AssertSqlSafe, PgPool};
    /// use tower_idempotency::{Attempt, PostgresStore, StepError};
    ///
    /// async fn write_order(
    ///     pool: &PgPool,
    ///     store: &PostgresStore,
    ///     attempt: &Attempt,
    /// ) -> Result<i64, StepError<sqlx::Error>> {
    ///     store.step(attempt, "order", |pending| async move {
    ///         let mut transaction = pool.begin().await?;
    ///         let insert = sqlx::query_scalar("INSERT INTO orders DEFAULT VALUES RETURNING id");
    ///         let id: i64 = insert.fetch_one(&mut *transaction).await?;
    ///
    ///         let statement = pending.statement(&id);
    ///         let save = sqlx::query(AssertSqlSafe(statement.sql())).bind(statement.parameter());
    ///         save.execute(&mut *transaction).await?;
    ///         transaction.commit().await
    ///     }).await
    /// }
    /// ```
    ///
    /// The store is then asked whether the step is there, and its answer counts: the value comes
    /// back if `work` failed although its commit landed. So commit the outermost transaction before
    /// `work` returns. `work` may try its transaction again, since only one try can commit.
    ///
    /// # Errors
    ///
    /// The closure's own, or [a rejection](StepError::Rejected): `store_unavailable` if `work`
    /// reported a success and committed nothing.
    pub async fn step<'a, T, E, F, Fut>(
        &'a self,
        attempt: &'a Attempt,
        name: &'a str,
        work: F,
    ) -> Result<T, StepError<E>>
    where
        F: FnOnce(PendingStep<'a, T>) -> Fut,
        Fut: Future<Output = Result<(), E>>,
        T: Serialize + DeserializeOwned,
    {
        step(self, attempt, name, work).await
    }
}
