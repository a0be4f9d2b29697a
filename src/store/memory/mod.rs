mod admin;
mod entry;
mod expiry;
mod listing;
mod sweeper;
mod table;

use std::{fmt, sync::Arc};

use self::{
    sweeper::Sweeper,
    table::{OverBudget, Table},
};
use super::{
    Claim, ClaimOutcome, Health, IdempotencyStore, Page, Receipt, Record, RecordId, RecordInfo,
    Resolution, StepWrite, StoreError, StoreErrorKind, StoredResponse,
    health::{TRIAL_BYTES, trial, trial_claim},
    listing::parse_cursor,
};

/// A store in this process's memory, for tests and for one instance that may forget its keys
/// when it restarts.
///
/// Clones share their records. Expired ones are freed in the background. When the budget is used
/// up, new keys are refused and old ones keep replaying: a live record is never evicted.
///
/// The store follows tokio's clock, so a test can step over a day:
///
/// ```
/// # use std::{convert::Infallible, time::Duration};
/// # use http::{Request, Response};
/// # use tower::{Layer, ServiceExt, service_fn};
/// use tower_idempotency::{IdempotencyLayer, MemoryStore, Outcome, Workspace};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// # let handler = service_fn(async |_| Ok::<_, Infallible>(Response::new(String::new())));
/// let service = IdempotencyLayer::new(MemoryStore::new(), Workspace::single()).layer(handler);
/// let send = async || {
///     let request = Request::post("/").header("idempotency-key", "k").body(String::new());
///     let response = service.clone().oneshot(request.unwrap()).await.unwrap();
///     response.extensions().get::<Outcome>().copied()
/// };
///
/// assert_eq!(send().await, Some(Outcome::Executed));
/// assert_eq!(send().await, Some(Outcome::Replayed));
/// tokio::time::advance(Duration::from_secs(86_400)).await;
/// assert_eq!(send().await, Some(Outcome::Executed));
/// # }
/// ```
#[derive(Clone)]
pub struct MemoryStore {
    table: Arc<Table>,
    sweeper: Arc<Sweeper>,
}

impl MemoryStore {
    /// A store with a budget of 1 GiB. It can be made outside a runtime.
    pub fn new() -> Self {
        Self::with_max_bytes(1 << 30)
    }

    /// A store with the given budget.
    ///
    /// A finished record counts as its encoded response plus about 160 bytes, and a running one as
    /// 1.2 kB.
    pub fn with_max_bytes(max_bytes: usize) -> Self {
        Self { table: Arc::new(Table::new(max_bytes)), sweeper: Arc::default() }
    }

    /// The number of records, with those that expired in the last few seconds.
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How much of the budget is in use.
    pub fn used_bytes(&self) -> usize {
        self.table.used_bytes()
    }

    pub(crate) fn claim_now(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        self.table.claim(claim).map_err(full)
    }

    pub(crate) fn complete_now(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        Ok(self.receipt(self.table.complete(claim, response).map_err(full)?))
    }

    fn receipt(&self, applied: bool) -> Receipt {
        self.sweeper.ensure_running(&self.table);
        Receipt::new(applied)
    }
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore")
            .field("len", &self.len())
            .field("used_bytes", &self.used_bytes())
            .finish()
    }
}

fn full(error: OverBudget) -> StoreError {
    StoreError::new(StoreErrorKind::Full, error)
}

impl IdempotencyStore for MemoryStore {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        self.claim_now(claim)
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        Ok(Receipt::new(self.table.is_held(claim)))
    }

    async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        self.complete_now(claim, response)
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        Ok(self.receipt(self.table.release(claim)))
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        Ok(self.receipt(self.table.abandon(claim)))
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        Ok(self.table.lookup(id))
    }

    async fn forget(&self, id: &RecordId) -> Result<bool, StoreError> {
        Ok(self.table.forget(id))
    }

    fn has_leases(&self) -> bool {
        false
    }

    fn check_steps(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn save_steps(&self, claim: &Claim, write: &StepWrite) -> Result<Receipt, StoreError> {
        self.table.save_steps(claim, write).map(Receipt::new).map_err(full)
    }

    async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>, StoreError> {
        Ok(self.table.inspect(id))
    }

    async fn unfinished(&self, cursor: Option<&str>, limit: usize) -> Result<Page, StoreError> {
        Ok(self.table.unfinished(parse_cursor(cursor)?, limit))
    }

    async fn resume(&self, claim: &Claim, seen: &RecordInfo) -> Result<Receipt, StoreError> {
        Ok(Receipt::new(self.table.resume(claim, seen)))
    }

    fn check_tracking(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn resolve(&self, resolution: &Resolution) -> Result<Receipt, StoreError> {
        Ok(self.receipt(self.table.resolve(resolution).map_err(full)?))
    }

    async fn check(&self) -> Result<Health, StoreError> {
        trial(self, trial_claim(), TRIAL_BYTES).await?;
        Ok(Health::new(["the store is in memory, so a restart loses every record"]))
    }

    async fn wait(&self, id: &RecordId) {
        if let Some(mut running) = self.table.subscribe(id) {
            // Nothing is ever sent: the sender's drop is the signal.
            let _ = running.changed().await;
        }
    }
}
