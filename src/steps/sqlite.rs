use serde::{Serialize, de::DeserializeOwned};

use super::{
    error::StepError,
    transaction::{self, PendingStep},
};
use crate::{engine::Attempt, store::SqliteStore};

impl SqliteStore {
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
        transaction::step(self, attempt, name, work).await
    }
}
