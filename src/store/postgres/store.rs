use std::{fmt, sync::Arc, time::Duration};

use sqlx::{Postgres, Transaction, postgres::PgConnectOptions};

use super::{
    batches::{Reply, Writer},
    commit::{self, Written},
    database::Limit,
    handler_sql, index,
    lookups::Lookups,
};
use crate::store::{
    Claim, ClaimOutcome, Health, IdempotencyStore, Page, Receipt, Record, RecordId, RecordInfo,
    Resolution, StepWrite, StoreError, StoreErrorKind, StoredResponse,
    health::{TRIAL_BYTES, in_time, trial, trial_claim},
    sql::{
        Call, NotCommitted, Statement, Sweeper, Table, Transactional,
        batch::Batcher,
        listing::{self, UnfinishedIndex},
    },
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
///
/// The store works at every isolation level, and is not moved by a handler that changes `search_path`.
///
/// | When | The store |
/// |---|---|
/// | a connection stops answering | closes it after the store timeout, and checks the idle ones |
/// | the table is locked for longer than the store timeout | answers 503, and does not grant those claims later |
/// | a handler freezes before `COMMIT`, with its record locked | answers `in_flight` for that key, and serves the others |
/// | the server is read-only | refuses to start. If running, it answers 503 and reconnects every second to find a new primary |
#[derive(Clone)]
pub struct PostgresStore(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub(super) writer: Arc<Writer>,
    pub(super) writes: Arc<Batcher<Writer>>,
    pub(super) lookups: Lookups,
    /// The writer and its batches again, on connections of their own.
    pub(super) renewal_writer: Arc<Writer>,
    pub(super) renewals: Arc<Batcher<Writer>>,
    pub(super) commit: commit::Commit,
    pub(super) handler_sql: handler_sql::HandlerSql,
    pub(super) index: UnfinishedIndex,
    pub(super) table: Table,
    pub(super) _sweeper: Sweeper,
}

impl PostgresStore {
    /// Finishes the record in `transaction`, or rolls that back.
    pub(crate) async fn complete_in<'c>(
        &self,
        transaction: Transaction<'c, Postgres>,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Written<'c>, NotCommitted> {
        let untracks = self.0.handler_sql.untracks(claim);
        self.0.commit.write(transaction, claim, response, untracks).await
    }

    /// Commits `transaction`, with no record.
    pub(crate) async fn commit_alone(
        &self,
        transaction: Transaction<'_, Postgres>,
    ) -> Result<(), NotCommitted> {
        self.0.commit.without_record(transaction).await
    }

    pub(crate) fn record_statement(&self, claim: &Claim, response: &StoredResponse) -> Statement {
        self.0.handler_sql.record_statement(claim, response)
    }
}

impl Transactional for PostgresStore {
    fn step_statement(&self, claim: &Claim, write: &StepWrite) -> Statement {
        self.0.handler_sql.step_statement(claim, write)
    }

    fn empty_statement(&self) -> Statement {
        Statement::empty("SELECT $1::bytea IS NOT NULL")
    }
}

async fn write(
    queue: &Arc<Batcher<Writer>>,
    call: Call,
    timeout: Duration,
) -> Result<Receipt, StoreError> {
    let answer = queue.call((call, Limit::after(timeout))).await?;
    Ok(Receipt::new(matches!(answer, Reply::Applied(true))))
}

impl IdempotencyStore for PostgresStore {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        if claim.is_tracked() {
            self.check_tracking()?;
            let (pool, table) = (&self.0.writer.database.connections.pool, &self.0.table);
            self.0.index.want(|creates| index::ensure(pool.clone(), table.clone(), creates));
        }
        let call = (Call::Claim(claim.clone()), Limit::after(claim.timeout()));
        match self.0.writes.call(call).await? {
            Reply::Claimed(outcome) => Ok(outcome),
            Reply::Applied(_) => {
                Err(StoreError::new(StoreErrorKind::Unavailable, "a claim got a write's answer"))
            }
        }
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        // The application may have rotated its pool's password.
        let options = self.0.writer.database.connections.pool.connect_options();
        let pool = &self.0.renewal_writer.database.connections.pool;
        pool.set_connect_options(PgConnectOptions::clone(&options));
        write(&self.0.renewals, Call::Renew(claim.clone()), claim.timeout()).await
    }

    async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        write(&self.0.writes, Call::Complete(claim.clone(), response.clone()), claim.timeout())
            .await
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        write(&self.0.writes, Call::Release(claim.clone()), claim.timeout()).await
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        write(&self.0.writes, Call::abandon(claim), claim.timeout()).await
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        self.0.lookups.find(*id).await
    }

    async fn forget(&self, id: &RecordId) -> Result<bool, StoreError> {
        Ok(write(&self.0.writes, Call::Forget(*id), Claim::DEFAULT_TIMEOUT).await?.applied())
    }

    fn check_steps(&self) -> Result<(), StoreError> {
        self.0.handler_sql.check()
    }

    async fn save_steps(&self, claim: &Claim, steps: &StepWrite) -> Result<Receipt, StoreError> {
        self.check_steps()?;
        write(&self.0.writes, Call::SaveSteps(claim.clone(), steps.clone()), claim.timeout()).await
    }

    async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>, StoreError> {
        self.0.inspect(id).await
    }

    async fn unfinished(&self, cursor: Option<&str>, limit: usize) -> Result<Page, StoreError> {
        listing::page(&*self.0, cursor, limit).await
    }

    async fn resolve(&self, resolution: &Resolution) -> Result<Receipt, StoreError> {
        self.0.resolve(resolution).await.map(Receipt::new)
    }

    async fn resume(&self, claim: &Claim, seen: &RecordInfo) -> Result<Receipt, StoreError> {
        self.0.resume(claim, seen).await.map(Receipt::new)
    }

    fn check_tracking(&self) -> Result<(), StoreError> {
        self.0.handler_sql.check_tracking()
    }

    async fn check(&self) -> Result<Health, StoreError> {
        in_time(async {
            trial(self, trial_claim(), TRIAL_BYTES).await?;
            self.0.health().await
        })
        .await
    }
}

impl fmt::Debug for PostgresStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresStore").finish_non_exhaustive()
    }
}
