use std::{fmt, pin::pin, sync::Arc, time::Duration};

use sqlx::{SqlStr, Sqlite, SqlitePool, Transaction};
use tokio::time::timeout;

use super::{
    admin::TRIAL_BYTES,
    commit,
    error::when_free,
    index,
    statements::{self, Schema},
    writer::Writer,
};
use crate::store::{
    Claim, ClaimOutcome, Health, IdempotencyStore, Page, Receipt, Record, RecordId, RecordInfo,
    RecordState, Resolution, StepWrite, StoreError, StoredResponse, StoredSteps,
    health::{in_time, trial, trial_claim},
    sql::{
        self, Call, NotCommitted, SWEEP_INTERVAL, Statement, Sweeper, Transactional,
        batch::Batcher,
        listing::{self, UnfinishedIndex},
    },
};

/// How long a claim waits for its batch before it checks whether it is only a replay.
const REPLAY_PATIENCE: Duration = Duration::from_millis(50);

/// In a shared cache, a read waits for the handler's outer transaction. The layer looks again later.
const COMMIT_PATIENCE: Duration = Duration::from_secs(1);

/// A store in a SQLite file, for one machine with no server. Several processes can share the
/// file, and records survive restarts.
///
/// Every write is synced to disk before it is answered, and writes that arrive together share a
/// sync. The file must not be on a network file system. Expired rows are deleted in the
/// background. Clones share their connections.
///
/// ```
/// use tower_idempotency::{IdempotencyLayer, SqliteStore, Workspace};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let directory = tempfile::tempdir()?;
/// let store = SqliteStore::open(directory.path().join("idempotency.db")).await?;
/// let layer = IdempotencyLayer::new(store, Workspace::credentials());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct SqliteStore(Arc<Inner>);

pub(super) struct Inner {
    pub(super) readers: SqlitePool,
    pub(super) schema: Schema,
    lookup: SqlStr,
    pub(super) writer: Arc<Writer>,
    queue: Arc<Batcher<Writer>>,
    index: UnfinishedIndex,
    _sweeper: Sweeper,
}

impl SqliteStore {
    pub(super) fn start(
        readers: SqlitePool,
        writer: Writer,
        schema: Schema,
        creates: bool,
    ) -> Self {
        let writer = Arc::new(writer);
        let swept = writer.clone();
        let sweeper = Sweeper::start(SWEEP_INTERVAL, move || {
            let writer = swept.clone();
            async move { writer.sweep().await }
        });
        let (lookup, queue) = (statements::lookup(&schema), Batcher::new(writer.clone()));
        let index = UnfinishedIndex::new(creates);
        Self(Arc::new(Inner { readers, schema, lookup, writer, queue, index, _sweeper: sweeper }))
    }

    /// Finishes the record in `transaction` and commits, or rolls that back.
    ///
    /// Returns whether the record is there for all to see. If not, the commit may only have released a
    /// savepoint, which neither SQLite nor sqlx tells from a transaction.
    pub(crate) async fn complete_in(
        &self,
        transaction: Transaction<'_, Sqlite>,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<bool, NotCommitted> {
        commit::write(&self.0.schema.table, transaction, Some((claim, response))).await?;
        let is_committed = timeout(COMMIT_PATIENCE, self.is_committed(claim)).await;
        Ok(matches!(is_committed, Ok(Ok(true))))
    }

    /// Commits `transaction`, with no record.
    pub(crate) async fn commit_alone(
        &self,
        transaction: Transaction<'_, Sqlite>,
    ) -> Result<(), NotCommitted> {
        commit::write(&self.0.schema.table, transaction, None).await
    }

    /// Whether another connection sees the claim's response.
    async fn is_committed(&self, claim: &Claim) -> sqlx::Result<bool> {
        let find = sqlx::query(statements::committed(&self.0.schema.table));
        let find = find.bind(&claim.id().as_bytes()[..]).bind(&claim.owner().as_bytes()[..]);
        // The handler may hold the pool's last connection.
        let found = match self.0.readers.try_acquire() {
            Some(mut reader) => find.fetch_optional(&mut *reader).await,
            None => find.fetch_optional(self.0.writer.connection().await.get().await?).await,
        };
        Ok(found?.is_some())
    }

    async fn write(&self, call: Call) -> Result<Receipt, StoreError> {
        Ok(Receipt::new(self.0.queue.call(call).await?.is_some()))
    }

    async fn finished(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        let record = self.lookup(id).await?;
        Ok(record.filter(|record| matches!(record.state(), RecordState::Finished(_))))
    }

    /// Grants the claim or finds its replay, or else returns `None`.
    ///
    /// A replay needs no write lock, so it is looked for first. Under load that read would cost
    /// more than the claim's share of a batch, so it is made only if the batch is held up.
    async fn try_claim(&self, claim: &Claim) -> Result<Option<ClaimOutcome>, StoreError> {
        let mut write = pin!(self.0.queue.call(Call::Claim(claim.clone())));
        let is_sent = self.0.writer.is_crowded();
        let early = if is_sent { timeout(REPLAY_PATIENCE, &mut write).await.ok() } else { None };
        let granted = match early {
            Some(answer) => answer?,
            None => match self.finished(claim.id()).await {
                Ok(Some(record)) => return Ok(Some(ClaimOutcome::Existing(record))),
                Err(error) if !is_sent => return Err(error),
                _ => write.await?,
            },
        };
        let Some((attempt, steps)) = granted else { return Ok(None) };
        let steps = steps.map(StoredSteps::from_bytes);
        Ok(Some(ClaimOutcome::granted_with_steps(sql::attempt(attempt)?, steps)))
    }
}

impl Transactional for SqliteStore {
    fn step_statement(&self, claim: &Claim, write: &StepWrite) -> Statement {
        statements::step(&self.0.schema.table, claim, write)
    }

    fn empty_statement(&self) -> Statement {
        // Some drivers refuse to execute a statement that returns a row.
        Statement::empty("SELECT ?1 WHERE false")
    }
}

impl IdempotencyStore for SqliteStore {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        if claim.is_tracked() {
            self.check_tracking()?;
            let Inner { readers, writer, schema, .. } = &*self.0;
            self.0.index.want(|creates| {
                index::ensure(readers.clone(), writer.clone(), schema.clone(), creates)
            });
        }
        let can_take_over = |record: &Record| {
            *record.state() == RecordState::Lapsed
                && claim.allows_takeover()
                && record.fingerprint() == claim.fingerprint()
        };
        loop {
            if let Some(outcome) = self.try_claim(claim).await? {
                return Ok(outcome);
            }
            // The record that refused the claim may have lapsed or gone since.
            if let Some(record) = self.lookup(claim.id()).await?
                && !can_take_over(&record)
            {
                return Ok(ClaimOutcome::Existing(record));
            }
        }
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.write(Call::Renew(claim.clone())).await
    }

    async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        self.write(Call::Complete(claim.clone(), response.clone())).await
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        let freed = self.write(Call::Release(claim.clone())).await?;
        if freed.applied() {
            return Ok(freed);
        }
        self.write(Call::Abandon { claim: claim.clone(), grace_millis: 0 }).await
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.write(Call::abandon(claim)).await
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        let select = || {
            let query = sqlx::query_as(self.0.lookup.clone());
            query.bind(&id.as_bytes()[..]).fetch_optional(&self.0.readers)
        };
        let Some((fingerprint, attempt, is_running, response, steps)) = when_free(select).await?
        else {
            return Ok(None);
        };
        let record = sql::record((fingerprint, attempt, is_running, response))?;
        Ok(Some(record.with_steps(Option::<Vec<u8>>::map(steps, StoredSteps::from_bytes))))
    }

    async fn forget(&self, id: &RecordId) -> Result<bool, StoreError> {
        Ok(matches!(self.0.queue.call(Call::Forget(*id)).await?, Some((1, _))))
    }

    fn check_steps(&self) -> Result<(), StoreError> {
        let lack = "its table lacks the migration in `SqliteStoreBuilder::migration_sql`: \
            run it, and open the store again";
        if self.0.schema.has_steps { Ok(()) } else { Err(StoreError::misconfigured(lack)) }
    }

    async fn save_steps(&self, claim: &Claim, write: &StepWrite) -> Result<Receipt, StoreError> {
        self.check_steps()?;
        self.write(Call::SaveSteps(claim.clone(), write.clone())).await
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
        self.check_steps()
    }

    async fn check(&self) -> Result<Health, StoreError> {
        in_time(async {
            trial(self, trial_claim(), TRIAL_BYTES).await?;
            self.0.health().await
        })
        .await
    }
}

impl fmt::Debug for SqliteStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqliteStore").finish_non_exhaustive()
    }
}
