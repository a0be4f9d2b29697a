use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, Mutex},
};

use redis::Value;

use super::{
    call::Action, deliver::deliver, error, health, node::LARGE_BYTES, scan, topology::Topology,
    value,
};
use crate::{
    lock::lock,
    store::{
        Claim, ClaimOutcome, Health, IdempotencyStore, Page, Receipt, Record, RecordId, RecordInfo,
        Resolution, StepWrite, StoreError, StoredResponse, health::in_time,
    },
};

/// A store in Redis 7.0 or later: one server, a Cluster, or a primary under Sentinel.
///
/// A first request costs two round trips and a replay one, and calls that come together share
/// theirs. The store recovers by itself from a restart, a moved slot and a failover. Clones share
/// their connections.
///
/// From Redis 8.4 and Valkey 8.1, a request with no step or renewal runs no script. Its record may
/// then outlast its TTL by the time that its two calls were under way.
///
/// Records are only as durable as the server: it needs `appendonly yes` and
/// `maxmemory-policy noeviction`, and a failover loses what was
/// [not yet replicated](super::RedisStoreBuilder::wait_for_replicas).
///
/// ```no_run
/// use tower_idempotency::{IdempotencyLayer, RedisStore, Workspace};
///
/// # async fn run() -> Result<(), tower_idempotency::store::StoreError> {
/// let store = RedisStore::connect("redis://127.0.0.1:6379").await?;
/// let layer = IdempotencyLayer::new(store, Workspace::credentials());
/// # Ok(()) }
/// ```
///
/// # Connections
///
/// - A response, or a record's steps, over `proto-max-bulk-len` or `client-query-buffer-limit` is not
///   saved, and retries get 410.
/// - Renewals have a connection of their own, if the server admits it. Each renewal rewrites the record's
///   steps on the server.
/// - Writes and replays over 512 KiB have their own connections too. But an instance learns that another's
///   response is large only by reading it, so its first replay delays the calls behind it.
/// - The store reconnects when a call goes unanswered for three seconds, plus one for each 512 KiB that it
///   knows the call to carry.
/// - A claim that went unanswered may still reach the server after its release. So the store repeats that
///   release for two minutes, for up to 4,096 claims at a time.
/// - It checks each connection every second for a hung or deposed server. It does not recheck the role in
///   a connection's first five seconds, which matters only with `replica-read-only no` and no Sentinel.
/// - It refuses a Cluster node that knows fewer than half of the nodes that it remembers, since another
///   Cluster may have taken the address. If you rebuild a Cluster from nothing, restart your instances.
#[derive(Clone)]
pub struct RedisStore {
    topology: Arc<Topology>,
    large: Arc<LargeRecords>,
}

impl RedisStore {
    pub(super) fn on(topology: Arc<Topology>) -> Self {
        Self { topology, large: Arc::default() }
    }

    async fn write(&self, action: Action<'_>) -> Result<Receipt, StoreError> {
        Ok(Receipt::new(deliver(&self.topology, action).await? == Value::Int(1)))
    }

    /// The record, if it is finished. This needs no write and waits for no replica.
    async fn replay(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        match deliver(&self.topology, Action::Get(id)).await? {
            Value::BulkString(value) if value::is_finished(&value) => {
                value::finished(value).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Makes a first claim's record, or returns the value that is there.
    async fn create(&self, claim: &Claim) -> Result<Value, StoreError> {
        let read = match self.large.size_of(claim.id()) {
            Some(bytes) => Some(Action::GetLarge(claim.id(), bytes)),
            // A `SET` would queue behind the writes that are waiting for replicas.
            None => self.topology.settings.replication.map(|_| Action::Get(claim.id())),
        };
        if let Some(read) = read {
            let found = Box::pin(deliver(&self.topology, read)).await?;
            if found != Value::Nil {
                return Ok(found);
            }
            self.large.remove(claim.id());
        }
        deliver(&self.topology, Action::Create(claim)).await
    }

    /// Only the script can read the server's clock, to tell a running record from a lapsed one.
    async fn contest(&self, claim: &Claim, may_create: bool) -> Result<ClaimOutcome, StoreError> {
        value::outcome(deliver(&self.topology, Action::Contest { claim, may_create }).await?)
    }

    /// Goes on with a claim that neither made a record nor found a finished one. Old keys must
    /// replay even while the server refuses every `SET`.
    async fn claim_further(
        &self,
        claim: &Claim,
        first: Result<Value, StoreError>,
    ) -> Result<ClaimOutcome, StoreError> {
        // What was found may be this claim's own record, from a try whose reply was lost.
        let (may_create, may_have_applied) = match first {
            Ok(found) => (true, value::is_owned(&found, claim)),
            Err(error) => match error::code(&error) {
                Some("OOM") => (false, error.may_have_applied()),
                Some("NOREPLICAS" | "MISCONF") => {
                    let record = self.replay(claim.id()).await.ok().flatten();
                    return record.map(ClaimOutcome::Existing).ok_or(error);
                }
                _ => return Err(error),
            },
        };
        self.contest(claim, may_create).await.map_err(|error| {
            let may_have_applied = may_have_applied || error.may_have_applied();
            error.with_may_have_applied(may_have_applied)
        })
    }
}

impl IdempotencyStore for RedisStore {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        match self.create(claim).await {
            Ok(Value::Nil) => Ok(ClaimOutcome::granted(1)),
            Ok(Value::BulkString(value)) if value::is_finished(&value) => {
                self.large.note(claim.id(), value.len());
                value::finished(value).map(ClaimOutcome::Existing)
            }
            first => Box::pin(self.claim_further(claim, first)).await,
        }
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.write(Action::Renew(claim)).await
    }

    async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<Receipt, StoreError> {
        self.large.note(claim.id(), response.as_bytes().len());
        self.write(Action::Complete(claim, response)).await
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        let receipt = self.write(Action::Release(claim)).await?;
        self.topology.settings.late_claims.repeat_release(&self.topology, claim);
        Ok(receipt)
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt, StoreError> {
        self.write(Action::Abandon(claim)).await
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        match deliver(&self.topology, Action::Lookup(id)).await {
            Ok(Value::Nil) => Ok(None),
            Ok(record) => value::described(record).map(Some),
            // A server that refuses writes refuses the script too, but still gives a finished record.
            Err(error) if matches!(error::code(&error), Some("NOREPLICAS" | "MISCONF")) => {
                self.replay(id).await.ok().flatten().map(Some).ok_or(error)
            }
            Err(error) => Err(error),
        }
    }

    async fn forget(&self, id: &RecordId) -> Result<bool, StoreError> {
        Ok(self.write(Action::Forget(id)).await?.applied())
    }

    fn check_steps(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn save_steps(&self, claim: &Claim, write: &StepWrite) -> Result<Receipt, StoreError> {
        self.write(Action::SaveSteps(claim, write)).await
    }

    async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>, StoreError> {
        match deliver(&self.topology, Action::Inspect(id)).await? {
            Value::Nil => Ok(None),
            record => value::inspected(*id, record).map(Some),
        }
    }

    async fn unfinished(&self, cursor: Option<&str>, limit: usize) -> Result<Page, StoreError> {
        scan::page(self, &self.topology, cursor, limit).await
    }

    async fn resolve(&self, resolution: &Resolution) -> Result<Receipt, StoreError> {
        self.write(Action::Resolve(resolution)).await
    }

    async fn resume(&self, claim: &Claim, seen: &RecordInfo) -> Result<Receipt, StoreError> {
        self.write(Action::Resume(claim, seen)).await
    }

    fn check_tracking(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn check(&self) -> Result<Health, StoreError> {
        in_time(health::check(self, &self.topology)).await
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = &self.topology.settings.prefix;
        f.debug_struct("RedisStore").field("key_prefix", prefix).finish_non_exhaustive()
    }
}

#[cfg(fuzzing)]
impl RedisStore {
    /// Reads `input` as a stored value, a URL and a slot map, which otherwise takes a server.
    pub fn fuzz_parsers(input: &[u8]) {
        assert_eq!(value::finished(input.to_vec()).is_ok(), input.len() >= 54);
        let url = String::from_utf8_lossy(input).replacen("://", "://:hunter2@", 1);
        if let Err(error) = super::url::parse(&url) {
            assert!(!error.to_string().contains("hunter2") || url.matches("hunter2").count() > 1);
        }
        let _ = super::url::parse(&String::from_utf8_lossy(input));
        if let Ok(reply) = redis::parse_redis_value(input) {
            let _ = super::slots::SlotMap::parse(&reply);
        }
    }
}

/// So many large records hold 2 GiB at least, so the list is seldom cleared.
const MAX_LARGE_RECORDS: usize = 4096;

/// Remembers which records are large, so that their replays can keep off the main connection.
///
/// A claim cannot ask for the size first without a second round trip. So a large response that
/// another instance wrote holds up the calls behind it once.
#[derive(Default)]
struct LargeRecords(Mutex<HashMap<RecordId, usize, foldhash::fast::RandomState>>);

impl LargeRecords {
    fn note(&self, id: &RecordId, bytes: usize) {
        if bytes > LARGE_BYTES {
            let mut sizes = lock(&self.0);
            if sizes.len() >= MAX_LARGE_RECORDS {
                sizes.clear();
            }
            sizes.insert(*id, bytes);
        }
    }

    fn size_of(&self, id: &RecordId) -> Option<usize> {
        lock(&self.0).get(id).copied()
    }

    fn remove(&self, id: &RecordId) {
        lock(&self.0).remove(id);
    }
}
