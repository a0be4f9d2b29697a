//! The store that one process is given: a link, or in a move a `MovingStore` over two.

use tower_idempotency::{
    BoxStore, IdempotencyStore,
    store::{
        Claim, ClaimOutcome, Page, Receipt, Record, RecordId, RecordInfo, Resolution, StepWrite,
        StoreError, StoredResponse,
    },
};

use crate::{link::Link, middleware};

type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone)]
pub(crate) struct Access {
    pub(crate) link: Link,
    pub(crate) store: BoxStore,
}

impl IdempotencyStore for Access {
    async fn claim(&self, claim: &Claim) -> Result<ClaimOutcome> {
        middleware::note_claim(&self.link.world);
        let outcome = self.store.claim(claim).await?;
        self.link.awake().await;
        // If it is granted, its handler starts before any other task runs.
        *self.link.world.latest_claim.lock().unwrap() = Some(claim.clone());
        Ok(outcome)
    }

    async fn renew(&self, claim: &Claim) -> Result<Receipt> {
        self.store.renew(claim).await
    }

    async fn complete(&self, claim: &Claim, response: &StoredResponse) -> Result<Receipt> {
        self.store.complete(claim, response).await
    }

    async fn release(&self, claim: &Claim) -> Result<Receipt> {
        self.store.release(claim).await
    }

    async fn abandon(&self, claim: &Claim) -> Result<Receipt> {
        self.store.abandon(claim).await
    }

    async fn save_steps(&self, claim: &Claim, write: &StepWrite) -> Result<Receipt> {
        self.store.save_steps(claim, write).await
    }

    async fn resume(&self, claim: &Claim, seen: &RecordInfo) -> Result<Receipt> {
        self.store.resume(claim, seen).await
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>> {
        self.store.lookup(id).await
    }

    async fn forget(&self, id: &RecordId) -> Result<bool> {
        self.store.forget(id).await
    }

    async fn inspect(&self, id: &RecordId) -> Result<Option<RecordInfo>> {
        self.link.reach().await?.inspect(&self.store, id).await
    }

    async fn unfinished(&self, _: Option<&str>, _: usize) -> Result<Page> {
        self.link.reach().await?.unfinished(&self.store).await
    }

    async fn resolve(&self, resolution: &Resolution) -> Result<Receipt> {
        self.link.reach().await?.resolve(&self.store, resolution).await
    }

    async fn wait(&self, id: &RecordId) {
        self.store.wait(id).await;
    }

    fn has_leases(&self) -> bool {
        self.store.has_leases()
    }

    fn check_steps(&self) -> Result<()> {
        self.store.check_steps()
    }

    fn check_tracking(&self) -> Result<()> {
        self.store.check_tracking()
    }
}
