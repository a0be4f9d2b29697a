use std::error::Error;

use http::Response;
use http_body::Body;
use serde::{Serialize, de::DeserializeOwned};
use sqlx::{Sqlite, Transaction};

use super::{
    commit::{keyless, prepare},
    error::{CommitError, explain},
    step::{PendingStep, step},
};
use crate::{engine::Attempt, response::ResponseBody, steps::StepError, store::SqliteStore};

impl SqliteStore {
    /// Records `response` in the handler's own transaction, and commits it.
    ///
    /// A crash at any moment leaves both the handler's rows and the record, or neither, and an
    /// attempt that has lost its claim cannot commit. Both are as durable as the `synchronous`
    /// setting of the transaction's connection makes them.
    ///
    /// ```no_run
    /// use axum::{extract::State, http::StatusCode, response::{IntoResponse, Result}};
    /// use sqlx::SqlitePool;
    /// use tower_idempotency::{Attempt, SqliteStore};
    ///
    /// async fn order(
    ///     State((pool, store)): State<(SqlitePool, SqliteStore)>,
    ///     attempt: Attempt,
    /// ) -> Result<impl IntoResponse> {
    ///     let failed = |_| StatusCode::INTERNAL_SERVER_ERROR;
    ///     let mut transaction = pool.begin_with("BEGIN IMMEDIATE").await.map_err(failed)?;
    ///     let insert = sqlx::query("INSERT INTO orders DEFAULT VALUES");
    ///     insert.execute(&mut *transaction).await.map_err(failed)?;
    ///     Ok(store.commit(transaction, &attempt, "ordered".into_response()).await?)
    /// }
    /// ```
    ///
    /// The response is recorded whatever its status, unless it is over the layer's limit or has
    /// [`Recording::Withhold`](crate::Recording::Withhold). Return it as it comes back: a replay
    /// lacks what is added later.
    ///
    /// `transaction` must be one of sqlx 0.9, in this store's file. If it is a savepoint, commit
    /// the outer transaction before the response reaches the layer, which answers 503 unless it
    /// finds the record. An error undoes only the savepoint, so roll the outer one back too.
    ///
    /// # Errors
    ///
    /// See [`CommitError`].
    pub async fn commit<B>(
        &self,
        transaction: Transaction<'_, Sqlite>,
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
        let is_final = self.complete_in(transaction, claim, &record).await;
        match is_final.map_err(|why| explain(attempt, why))? {
            true => attempt.state().finish_commit(),
            false => attempt.state().expect_commit(&record),
        }
        Ok(response)
    }

    /// A [step](Attempt::step) whose value is stored by the handler's own transaction, so that its
    /// rows are written exactly once.
    ///
    /// `work` begins a transaction in this store's file, writes its rows, runs the
    /// [statement](PendingStep::statement) last, and commits. The value is then read back from the
    /// store. If it is there the step has succeeded, whatever `work` returned.
    ///
    /// ```no_run
    /// use sqlx::{AssertSqlSafe, SqlitePool};
    /// use tower_idempotency::{Attempt, SqliteStore, StepError};
    ///
    /// async fn order(
    ///     pool: &SqlitePool,
    ///     store: &SqliteStore,
    ///     attempt: &Attempt,
    /// ) -> Result<i64, StepError<sqlx::Error>> {
    ///     store.step(attempt, "order", |pending| async move {
    ///         let mut transaction = pool.begin_with("BEGIN IMMEDIATE").await?;
    ///         let insert = sqlx::query("INSERT INTO orders DEFAULT VALUES");
    ///         let id = insert.execute(&mut *transaction).await?.last_insert_rowid();
    ///
    ///         let statement = pending.statement(&id);
    ///         let save = sqlx::query(AssertSqlSafe(statement.sql())).bind(statement.parameter());
    ///         save.execute(&mut *transaction).await?;
    ///         transaction.commit().await
    ///     }).await
    /// }
    /// ```
    ///
    /// If the claim is lost or the step is already stored, the statement rolls the whole
    /// transaction back, even from a savepoint. Still, stop at the first error of any statement.
    /// After a rollback SQLite commits each later statement by itself, and after other errors, such
    /// as a full disk, it may let the rows commit without the step.
    ///
    /// # Errors
    ///
    /// See [`StepError`].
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
