use std::{fmt, sync::Arc, time::Duration};

use sqlx::{Postgres, Transaction, postgres::PgConnectOptions};

use super::{
    admin::AdminCalls,
    batches::{Answer, Write},
    calls::Calls,
    commit::{self, Written},
    database::Limit,
    handler_sql,
};
use crate::store::{
    Claim, ClaimOutcome, Health, IdempotencyStore, Page, Receipt, Record, RecordId, RecordInfo,
    Resolution, StepWrite, StoreError, StoreErrorKind, StoredResponse,
    batch::Batcher,
    health::{TRIAL_BYTES, in_time, trial, trial_claim},
    sql::{NotCommitted, Statement, Sweeper, Table, Transactional, listing},
};

/// A store in PostgreSQL, directly or behind PgBouncer in transaction mode.
///
/// Calls that arrive together share a statement, and no connection is held while a handler runs.
/// Expired rows are deleted in the background. Clones share their pool.
///
/// A handler that writes to the same database can [`commit`](Self::commit) its rows and its
/// response together, or its rows and the value of a [`step`](Self::step).
///
/// ```no_run
/// use tower_idempotency::{IdempotencyLayer, PostgresStore, Workspace};
///
/// # async fn run() -> Result<(), tower_idempotency::store::StoreError> {
/// let store = PostgresStore::connect("postgres://app@127.0.0.1/app").await?;
/// let layer = IdempotencyLayer::new(store, Workspace::credentials());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct PostgresStore(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub(super) calls: Arc<Calls>,
    pub(super) writes: Arc<Batcher<Calls>>,
    /// The same calls on connections of their own.
    pub(super) renewal_calls: Arc<Calls>,
    pub(super) renewals: Arc<Batcher<Calls>>,
    pub(super) commit: commit::Commit,
    pub(super) handler_sql: handler_sql::HandlerSql,
    pub(super) table: Table,
    pub(super) _sweeper: Sweeper,
}

impl PostgresStore {
    fn admin(&self) -> AdminCalls<'_> {
        let Inner { calls, table, .. } = &*self.0;
        AdminCalls { database: &calls.database, table, has_steps: self.check_steps().is_ok() }
    }

    /// Finishes the record in `transaction`, or rolls that back.
    pub(crate) async fn complete_in<'c>(
        &self,
        transaction: Transaction<'c, Postgres>,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Written<'c>, NotCommitted> {
        self.0.commit.write(transaction, claim, response).await
    }

    pub(crate) fn record_statement(&self, claim: &Claim, response: &StoredResponse) -> Statement {
        self.0.handler_sql.record_statement(claim, response)
    }
}

impl Transactional for PostgresStore {
    fn step_statement(&self, claim: &Claim, write: &StepWrite) -> Statement {
        self.0.handler_sql.step_statement(claim, write)
    }
}

async fn write(
    queue: &Arc<Batcher<Calls>>,
    write: Write,
    timeout: Duration,
) -> Result<Receipt, StoreError> {
    let answer = queue.call((write, Limit::after(timeout))).await?;
    Ok(Receipt::new(matches!(answer, Answer::Applied(true))))
}

impl IdempotencyStore for PostgresStore {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        // In the queue, a crowd of duplicates would take a round trip each, one after another.
        if self.0.writes.has_backlog(claim.id()) {
            return Box::pin(self.0.calls.claim(claim, Limit::after(claim.timeout()))).await;
        }
        let call = (Write::Claim(claim.clone()), Limit::after(claim.timeout()));
        match self.0.writes.call(call).await? {
            Answer::Claimed(outcome) => Ok(outcome),
            Answer::Applied(_) => {
                Err(StoreError::new(StoreErrorKind::Unavailable, "a claim got a write's answer"))
            }
        }
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        // The application may have rotated its pool's password.
        let options = self.0.calls.database.connections.pool.connect_options();
        let pool = &self.0.renewal_calls.database.connections.pool;
        pool.set_connect_options(PgConnectOptions::clone(&options));
        write(&self.0.renewals, Write::Renew(claim.clone()), claim.timeout()).await
    }

    async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        write(&self.0.writes, Write::Complete(claim.clone(), response.clone()), claim.timeout())
            .await
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        write(&self.0.writes, Write::Release(claim.clone()), claim.timeout()).await
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        write(&self.0.writes, Write::Abandon(claim.clone()), claim.timeout()).await
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        self.0.calls.lookup(id, Limit::after(Claim::DEFAULT_TIMEOUT)).await
    }

    async fn forget(&self, id: &RecordId) -> Result<bool, StoreError> {
        Ok(write(&self.0.writes, Write::Forget(*id), Claim::DEFAULT_TIMEOUT).await?.applied())
    }

    fn check_steps(&self) -> Result<(), StoreError> {
        self.0.handler_sql.check()
    }

    async fn save_steps(&self, claim: &Claim, steps: &StepWrite) -> Result<Receipt, StoreError> {
        self.check_steps()?;
        write(&self.0.writes, Write::Steps(claim.clone(), steps.clone()), claim.timeout()).await
    }

    async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>, StoreError> {
        self.admin().inspect(id).await
    }

    async fn unfinished(&self, cursor: Option<&str>, limit: usize) -> Result<Page, StoreError> {
        listing::page(&self.admin(), cursor, limit).await
    }

    async fn resolve(&self, resolution: &Resolution) -> Result<Receipt, StoreError> {
        self.admin().resolve(resolution).await.map(Receipt::new)
    }

    async fn check(&self) -> Result<Health, StoreError> {
        in_time(async {
            trial(self, trial_claim(), TRIAL_BYTES).await?;
            self.admin().warnings().await.map(Health::new)
        })
        .await
    }
}

impl fmt::Debug for PostgresStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresStore").finish_non_exhaustive()
    }
}
