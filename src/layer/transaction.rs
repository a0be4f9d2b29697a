//! Writes the record in the handler's own transaction.

use std::error::Error;

use http::Response;
use http_body::Body;
#[cfg(feature = "postgres-core")]
use sqlx::{Postgres, Transaction};

use super::rules::Rules;
#[cfg(feature = "postgres-core")]
use crate::store::{IdempotencyStore, PostgresStore, Statement};
use crate::{
    engine::Attempt,
    response::{ResponseBody, capture_for_commit},
    store::{NotCommitted, StoreError, StoredResponse},
};

/// Why a SQL store's `commit` or `commit_statement` failed. Retrying the request with its key is
/// always safe.
///
/// `commit` has rolled the transaction back, unless the error is [`Store`](Self::Store). After
/// `commit_statement`, roll it back yourself.
///
/// With the `axum` feature it is a response: `in_flight` for a lost claim, and `store_unavailable`
/// otherwise.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CommitError {
    /// The attempt holds no claim in this store, as after a takeover.
    #[error("the attempt holds no claim in this store, so its transaction cannot commit")]
    ClaimLost,
    /// The response's body broke.
    #[error("the response body broke, so the transaction cannot commit: {0}")]
    Body(#[source] Box<dyn Error + Send + Sync>),
    /// The database failed. If it was the reply to `COMMIT` that was lost, both the rows and the
    /// record may be there, and a retry is replayed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The attempt is a [`Runner`](crate::Runner)'s, whose record holds a result and not a response.
    #[error("a response cannot be committed for a runner's attempt")]
    RunnerAttempt,
    /// This attempt has already finished its record, as by an earlier `commit`.
    #[error("the attempt has already committed its record, so this transaction was rolled back")]
    AlreadyCommitted,
    /// An earlier statement failed, after which PostgreSQL can only roll back, or SQLite has.
    #[error("an earlier statement of the transaction failed, so it was rolled back")]
    Aborted,
    /// A serialization failure, a deadlock or a busy SQLite file. The handler may run the
    /// transaction again, with the same attempt. The source is the `sqlx::Error`.
    #[error("the transaction could not be serialized with another, and was rolled back: {0}")]
    Conflict(#[source] Box<dyn Error + Send + Sync>),
    /// A deferred constraint or trigger refused the handler's rows. The source is the `sqlx::Error`.
    #[error("a deferred constraint or trigger refused the transaction: {0}")]
    Constraint(#[source] Box<dyn Error + Send + Sync>),
}

#[cfg(feature = "postgres-core")]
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
        let (record, response) = prepare(attempt, response).await?;
        let written = self.complete_in(transaction, attempt.claim(), &record).await;
        let written = written.map_err(|why| explain(attempt, why))?;
        settle(attempt, &record, written.is_under_savepoint, written.commit()).await?;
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
        // The statement's function comes with the same addition as steps.
        self.check_steps()?;
        let (record, response) = prepare(attempt, response).await?;
        attempt.expect_commit(&record);
        Ok((self.record_statement(attempt.claim(), &record), response))
    }
}

/// The record that is about to be written, and the response to send once it is committed.
pub(super) async fn prepare<B>(
    attempt: &Attempt,
    response: Response<B>,
) -> Result<(StoredResponse, Response<ResponseBody<B>>), CommitError>
where
    B: Body,
    B::Error: Into<Box<dyn Error + Send + Sync>>,
{
    let rules = Rules::of(attempt).ok_or(CommitError::RunnerAttempt)?;
    if !attempt.is_protected() || !attempt.engine().has_shared_store() {
        return Err(CommitError::ClaimLost);
    }
    let (head, body) = response.into_parts();
    let captured = capture_for_commit(attempt, &rules.policy, &head, body).await;
    let (mut record, body) = captured.map_err(|error| CommitError::Body(error.into()))?;
    attempt.cipher().encrypt_response(&mut record)?;
    attempt.note_ending();
    Ok((record, Response::from_parts(head, body)))
}

/// An outermost commit is trusted. A savepoint can still be undone, so the layer confirms it.
pub(super) async fn settle(
    attempt: &Attempt,
    record: &StoredResponse,
    is_under_savepoint: bool,
    commit: impl Future<Output = Result<(), NotCommitted>>,
) -> Result<(), CommitError> {
    if is_under_savepoint {
        attempt.expect_commit(record);
    }
    commit.await.map_err(|why| explain(attempt, why))?;
    if !is_under_savepoint {
        attempt.note_committed();
    }
    Ok(())
}

pub(super) fn explain(attempt: &Attempt, why: NotCommitted) -> CommitError {
    match why {
        NotCommitted::ClaimLost => {
            attempt.note_lost();
            CommitError::ClaimLost
        }
        NotCommitted::AlreadyCommitted => CommitError::AlreadyCommitted,
        NotCommitted::Aborted => CommitError::Aborted,
        NotCommitted::Conflict(error) => CommitError::Conflict(error.into()),
        NotCommitted::Constraint(error) => CommitError::Constraint(error.into()),
        NotCommitted::Store(error) => CommitError::Store(error),
    }
}
