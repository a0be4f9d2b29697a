use serde::{Serialize, de::DeserializeOwned};

use super::{
    error::StepError,
    transaction::{self, PendingStep},
};
use crate::{engine::Attempt, store::PostgresStore};

impl PostgresStore {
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
        transaction::step(self, attempt, name, work).await
    }
}
