use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::future::{try_join, try_join_all};

use super::rivals::{Side, are_comparable, is_finished, is_lapsed, may_remove, winner};
use crate::{
    lock::lock,
    store::{
        BoxStore, Change, Claim, ClaimOutcome, Health, IdempotencyStore, Owner, Page, Receipt,
        Record, RecordId, RecordInfo, RecordState, Resolution, StepWrite, StoreError,
        StoreErrorKind, StoredResponse, listing::bad_cursor,
    },
};

type Result<T> = std::result::Result<T, StoreError>;

/// Two stores as one, so that you can move to another without running any retry again.
///
/// Nothing is copied: a record lives and ends in the store where it began. Deploy these stages in order. Each
/// can serve beside the one before, and be rolled back to it.
///
/// | Stage | The layer's store | New keys go to |
/// |---|---|---|
/// | 0 | `old` | `old` |
/// | 1 | [`MovingStore::prepare(old, new)`](Self::prepare) | `old` |
/// | 2 | [`MovingStore::switch(old, new)`](Self::switch) | `new` |
/// | 3 | `new`, once `old` has no live record | `new` |
///
/// ```
/// use tower_idempotency::{BoxStore, IdempotencyLayer, Workspace, store::MovingStore};
///
/// # #[tokio::main] async fn main() -> Result<(), tower_idempotency::store::StoreError> {
/// # let (old_url, new_url) = ("memory", "memory");
/// let (old, new) = (BoxStore::connect(old_url).await?, BoxStore::connect(new_url).await?);
/// let store = BoxStore::new(MovingStore::prepare(old, new));
/// let layer = IdempotencyLayer::new(store, Workspace::credentials());
/// # Ok(()) }
/// ```
///
/// # Caveats
///
/// - A first request makes one more call, a read. While either store is down, new keys are refused.
/// - While `prepare` and `switch` both serve, duplicates that race may all get `in_flight`. A retry then runs.
/// - The two must be different stores, and able to [resolve](IdempotencyStore::resolve) records.
/// - A handler's own transaction, as in a SQL store's `step` or `commit`, works only for a record in that
///   database. For one in the other store it fails, and says so.
/// - With encryption, turn tracking on or off only before or after the move.
/// - If a claim reaches a store a second time, over a lease late, it can let an overtaken attempt write again.
/// - The command-line tool takes one store at a time.
#[derive(Clone, Debug)]
pub struct MovingStore {
    old: BoxStore,
    new: BoxStore,
    /// Where new keys go.
    home: Side,
    /// The claims that hold a record in the other store. Each was sent home first, where a late copy of it can
    /// make a stray with the same owner, which must not get its writes.
    held_away: Arc<Mutex<HashSet<(RecordId, Owner)>>>,
}

/// The store whose record counts, and the other store's record if there still is one.
struct Settled {
    side: Side,
    rival: Option<Record>,
    /// The two are of different requests, and nothing tells which of them ran.
    is_tied: bool,
}

impl MovingStore {
    /// New keys still go to `old`, but the records in `new` are honoured.
    pub fn prepare(old: impl IdempotencyStore, new: impl IdempotencyStore) -> Self {
        let (old, new) = (BoxStore::new(old), BoxStore::new(new));
        Self { old, new, home: Side::Old, held_away: Arc::default() }
    }

    /// New keys go to `new`, and the records in `old` are honoured. No instance may be on `old` alone.
    pub fn switch(old: impl IdempotencyStore, new: impl IdempotencyStore) -> Self {
        Self { home: Side::New, ..Self::prepare(old, new) }
    }

    fn on(&self, side: Side) -> &BoxStore {
        if side == Side::Old { &self.old } else { &self.new }
    }

    /// For a claim that has made a record on `side`. If the other store has the key, this gives the claim back,
    /// and returns that record.
    async fn give_way(&self, side: Side, claim: &Claim) -> Result<Option<Record>> {
        let rival = self.on(side.other()).lookup(claim.id()).await;
        // Only its owner can renew a record, so this tells a rival from the claim's own.
        let is_own = matches!(&rival, Ok(Some(it)) if *it.state() == RecordState::Running && it.attempt() == 1)
            && self.on(side.other()).renew(claim).await.is_ok_and(|it| it.applied());
        if !matches!(rival, Ok(None)) {
            self.give_back(side, claim).await?;
        }
        let same =
            || StoreError::new(StoreErrorKind::Misconfigured, "old and new are the same store");
        if is_own { Err(same()) } else { rival }.map_err(|error| error.with_may_have_applied(false))
    }

    /// Claims a record that only `side` has been seen to have.
    async fn claim_on(&self, side: Side, claim: &Claim) -> Result<ClaimOutcome> {
        let outcome = self.on(side).claim(claim).await?;
        match outcome {
            // The record has gone meanwhile. The key may be new, which a retry finds out.
            ClaimOutcome::Granted { attempt: 1, .. } => {
                self.give_back(side, claim).await?;
                let busy = Record::new(*claim.fingerprint(), 1, RecordState::Running);
                return Ok(ClaimOutcome::Existing(busy));
            }
            ClaimOutcome::Granted { .. } if side != self.home => {
                lock(&self.held_away).insert(holder(claim));
            }
            _ => {}
        }
        Ok(outcome)
    }

    /// Finds the store whose record counts. If the other store has one too, this removes that if it may.
    async fn settle(&self, id: &RecordId) -> Result<Option<Settled>> {
        let alone = |side| Settled { side, rival: None, is_tied: false };
        let (side, first, second) =
            match try_join(self.old.inspect(id), self.new.inspect(id)).await? {
                (Some(old), Some(new)) => match winner(old.record(), new.record()) {
                    Side::Old => (Side::Old, old, new),
                    Side::New => (Side::New, new, old),
                },
                (Some(_), None) => return Ok(Some(alone(Side::Old))),
                (None, new) => return Ok(new.map(|_| alone(Side::New))),
            };
        let mut rival = Some(second.record().clone());
        if may_remove(second.record(), first.record()) {
            let removal = Resolution::new(second, Duration::ZERO, Change::Forget);
            let is_removed = self.on(side.other()).resolve(&removal).await?.applied();
            rival.take_if(|_| is_removed);
        }
        let is_tied = rival.as_ref().is_some_and(|it| !are_comparable(it, first.record()));
        Ok(Some(Settled { side, rival, is_tied }))
    }

    /// For a takeover on `side` of a key that both stores had. It stands only if the other record can now be
    /// removed, whose owner might otherwise wake and go on.
    async fn confirm(&self, side: Side, claim: &Claim) -> Result<bool> {
        let settled =
            self.settle(claim.id()).await.map_err(|error| error.with_may_have_applied(true))?;
        let stands = settled.is_some_and(|it| it.side == side && it.rival.is_none());
        if !stands {
            self.give_back(side, claim).await?;
        }
        Ok(stands)
    }

    /// The record that counts, unless the other store's is running, and so may turn out to.
    async fn idle(&self, id: &RecordId) -> Result<Option<Settled>> {
        let settled = self.settle(id).await.map_err(|error| error.with_may_have_applied(false))?;
        Ok(settled.filter(|it| it.rival.as_ref().is_none_or(is_lapsed)))
    }

    /// If this fails, the engine tries again.
    async fn give_back(&self, side: Side, claim: &Claim) -> Result<Receipt> {
        lock(&self.held_away).remove(&holder(claim));
        self.on(side).release(claim).await.map_err(|error| error.with_may_have_applied(true))
    }

    /// An owner's write applies only in the store that has its claim.
    async fn write<'a, F>(
        &'a self,
        claim: &Claim,
        write: impl Fn(&'a BoxStore) -> F,
    ) -> Result<Receipt>
    where
        F: Future<Output = Result<Receipt>>,
    {
        if lock(&self.held_away).contains(&holder(claim)) {
            return write(self.on(self.home.other())).await;
        }
        let at_home = write(self.on(self.home)).await;
        if at_home.as_ref().is_ok_and(Receipt::applied) {
            return at_home;
        }
        match write(self.on(self.home.other())).await {
            Ok(receipt) if receipt.applied() => Ok(receipt),
            away => at_home.and(away),
        }
    }

    /// As [`write`](Self::write), for one that ends the claim.
    async fn end<'a, F>(
        &'a self,
        claim: &Claim,
        write: impl Fn(&'a BoxStore) -> F,
    ) -> Result<Receipt>
    where
        F: Future<Output = Result<Receipt>>,
    {
        let receipt = self.write(claim, write).await?;
        lock(&self.held_away).remove(&holder(claim));
        Ok(receipt)
    }

    /// Reads the record that counts. A finished one does, whatever the other store has.
    async fn read<'a, T, F>(
        &'a self,
        read: impl Fn(&'a BoxStore) -> F,
        record: impl Fn(&T) -> &Record,
    ) -> Result<Option<T>>
    where
        F: Future<Output = Result<Option<T>>>,
    {
        let is_final =
            |found: &Result<Option<T>>| matches!(found, Ok(Some(it)) if is_finished(record(it)));
        let at_home = read(self.on(self.home)).await;
        if is_final(&at_home) {
            return at_home;
        }
        let away = read(self.on(self.home.other())).await;
        if is_final(&away) {
            return away;
        }
        let (old, new) = if self.home == Side::Old { (at_home?, away?) } else { (away?, at_home?) };
        Ok(match (old, new) {
            (Some(old), Some(new)) if winner(record(&old), record(&new)) == Side::New => Some(new),
            (old, new) => old.or(new),
        })
    }
}

fn holder(claim: &Claim) -> (RecordId, Owner) {
    (*claim.id(), *claim.owner())
}

/// What a claim is told of a record that it cannot have now, but may on a retry.
fn as_busy(record: Record) -> Record {
    match record.state() {
        RecordState::Finished(_) => record,
        _ => Record::new(*record.fingerprint(), record.attempt(), RecordState::Running),
    }
}

impl IdempotencyStore for MovingStore {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome> {
        let (home, away) = (self.home, self.home.other());
        // A lapsed record at home may be a stray, so it is taken over only after a look at the other store.
        let first = self.on(home).claim(&claim.clone().with_takeover(false)).await;
        let at_home = match first {
            Ok(ClaimOutcome::Existing(record)) if !is_finished(&record) => record,
            Ok(granted @ ClaimOutcome::Granted { attempt: 1, .. }) => {
                return match self.give_way(home, claim).await? {
                    None => Ok(granted),
                    Some(record) if is_finished(&record) => Ok(ClaimOutcome::Existing(record)),
                    Some(_) => self.claim_on(away, claim).await,
                };
            }
            // A store that is full or refuses connections must not stop the other's replays.
            Err(error) if !error.may_have_applied() => {
                let found = self.on(away).lookup(claim.id()).await.ok().flatten();
                return found.filter(is_finished).map(ClaimOutcome::Existing).ok_or(error);
            }
            first => return first,
        };
        let unsent = |error: StoreError| error.with_may_have_applied(false);
        // A stray of another request must not turn this one away for good.
        let is_ours = at_home.fingerprint() == claim.fingerprint();
        let busy = |record: Record| {
            let told = if is_ours && !is_finished(&record) { at_home.clone() } else { record };
            ClaimOutcome::Existing(as_busy(told))
        };
        match self.on(away).lookup(claim.id()).await.map_err(unsent)? {
            None if is_lapsed(&at_home) => self.claim_on(home, claim).await,
            None => Ok(ClaimOutcome::Existing(at_home)),
            Some(record) if !is_lapsed(&record) || !is_lapsed(&at_home) => Ok(busy(record)),
            Some(record) => {
                let busy = busy(record.clone());
                let Some(Settled { side, is_tied, .. }) = self.idle(claim.id()).await? else {
                    return Ok(busy);
                };
                // Two requests have used the key, and either may have run. A person must forget one.
                if is_tied {
                    let other = if is_ours { record.with_steps(None) } else { at_home };
                    return Ok(ClaimOutcome::Existing(other));
                }
                match self.claim_on(side, claim).await? {
                    ClaimOutcome::Granted { .. } if !self.confirm(side, claim).await? => Ok(busy),
                    outcome => Ok(outcome),
                }
            }
        }
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt> {
        self.write(claim, |store| store.renew(claim)).await
    }

    async fn complete(&self, claim: &Claim, response: &StoredResponse) -> Result<Receipt> {
        self.end(claim, |store| store.complete(claim, response)).await
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt> {
        self.end(claim, |store| store.release(claim)).await
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt> {
        self.end(claim, |store| store.abandon(claim)).await
    }

    async fn save_steps(&self, claim: &Claim, write: &StepWrite) -> Result<Receipt> {
        self.write(claim, |store| store.save_steps(claim, write)).await
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>> {
        self.read(|store| store.lookup(id), |record| record).await
    }

    async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>> {
        self.read(|store| store.inspect(id), RecordInfo::record).await
    }

    async fn forget(&self, id: &RecordId) -> Result<bool> {
        let (old, new) = try_join(self.old.forget(id), self.new.forget(id)).await?;
        Ok(old || new)
    }

    async fn resolve(&self, resolution: &Resolution) -> Result<Receipt> {
        let id = resolution.seen().id();
        let Some(Settled { side, rival, .. }) = self.idle(id).await? else {
            return Ok(Receipt::new(false));
        };
        let receipt = self.on(side).resolve(resolution).await?;
        if rival.is_some() {
            // The other record's owner might wake and finish it too. If this fails, a listing removes it.
            _ = self.settle(id).await;
        }
        Ok(receipt)
    }

    async fn resume(&self, claim: &Claim, seen: &RecordInfo) -> Result<Receipt> {
        let Some(Settled { side, rival, .. }) = self.idle(claim.id()).await? else {
            return Ok(Receipt::new(false));
        };
        let is_resumed = self.on(side).resume(claim, seen).await?.applied();
        Ok(Receipt::new(is_resumed && (rival.is_none() || self.confirm(side, claim).await?)))
    }

    /// Lists the old store, and then the new one. Of a key that both have, it gives the record that counts.
    async fn unfinished(&self, cursor: Option<&str>, limit: usize) -> Result<Page> {
        let (name, cursor) = cursor.unwrap_or("old:").split_once(':').ok_or_else(bad_cursor)?;
        let side = match name {
            "old" => Side::Old,
            "new" => Side::New,
            _ => return Err(bad_cursor()),
        };
        let page =
            self.on(side).unfinished(Some(cursor).filter(|it| !it.is_empty()), limit).await?;
        let counted = try_join_all(page.records().iter().map(|seen| async move {
            let counts = self.on(side.other()).lookup(seen.id()).await?.is_none()
                || self.settle(seen.id()).await?.is_some_and(|it| it.side == side);
            Ok::<_, StoreError>(counts.then(|| seen.clone()))
        }));
        let records = counted.await?.into_iter().flatten().collect();
        let next = page.next().map(|next| format!("{name}:{next}"));
        let next = next.or((side == Side::Old).then(|| "new:".into()));
        Ok(Page::new(records, page.scanned(), next).with_damaged(page.damaged()))
    }

    fn has_leases(&self) -> bool {
        self.old.has_leases() || self.new.has_leases()
    }

    fn check_steps(&self) -> Result<()> {
        self.old.check_steps().and(self.new.check_steps())
    }

    fn check_tracking(&self) -> Result<()> {
        self.old.check_tracking().and(self.new.check_tracking())
    }

    async fn check(&self) -> Result<Health> {
        let check = async |name, store: &BoxStore| {
            let health = store.check().await.map_err(|error| error.context(name))?;
            Ok::<Vec<_>, StoreError>(
                health.warnings().iter().map(|it| format!("{name}: {it}")).collect(),
            )
        };
        let (old, new) =
            try_join(check("the old store", &self.old), check("the new store", &self.new)).await?;
        Ok(Health::new(old.into_iter().chain(new)))
    }
}
