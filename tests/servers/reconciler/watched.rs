//! A store that notes each page of a listing. The benchmark of the stores uses it too.

use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

use tower_idempotency::{
    BoxStore, IdempotencyStore,
    store::{
        Claim, ClaimOutcome, Page, Receipt, Record, RecordId, RecordInfo, Resolution, StepWrite,
        StoreError, StoredResponse,
    },
};

#[derive(Clone, Copy)]
#[allow(dead_code, reason = "only the benchmark reads the times")]
pub(crate) struct Listed {
    pub(crate) asked: Instant,
    pub(crate) answered: Instant,
    pub(crate) is_last: bool,
}

#[derive(Clone)]
pub(crate) struct Watched {
    store: BoxStore,
    pages: Arc<Mutex<Vec<Listed>>>,
    lookups: Arc<Mutex<usize>>,
}

impl Watched {
    pub(crate) fn new(store: BoxStore) -> Self {
        Self { store, pages: Arc::default(), lookups: Arc::default() }
    }

    pub(crate) fn pages(&self) -> Vec<Listed> {
        self.pages.lock().unwrap().clone()
    }

    /// A reconciler makes one in each round, to ask whose turn it is.
    #[allow(dead_code, reason = "only the tests count rounds")]
    pub(crate) fn lookups(&self) -> usize {
        *self.lookups.lock().unwrap()
    }
}

macro_rules! pass_on {
    ($($method:ident($($argument:ident: $type:ty),*) -> $output:ty;)+) => {$(
        async fn $method(&self, $($argument: $type),*) -> Result<$output, StoreError> {
            self.store.$method($($argument),*).await
        }
    )+};
}

impl IdempotencyStore for Watched {
    pass_on! {
        claim(claim: &Claim) -> ClaimOutcome;
        renew(claim: &Claim) -> Receipt;
        complete(claim: &Claim, response: &StoredResponse) -> Receipt;
        release(claim: &Claim) -> Receipt;
        abandon(claim: &Claim) -> Receipt;
        forget(id: &RecordId) -> bool;
        save_steps(claim: &Claim, write: &StepWrite) -> Receipt;
        inspect(id: &RecordId) -> Option<RecordInfo>;
        resolve(resolution: &Resolution) -> Receipt;
        resume(claim: &Claim, seen: &RecordInfo) -> Receipt;
    }

    fn has_leases(&self) -> bool {
        self.store.has_leases()
    }

    fn check_steps(&self) -> Result<(), StoreError> {
        self.store.check_steps()
    }

    fn check_tracking(&self) -> Result<(), StoreError> {
        self.store.check_tracking()
    }

    async fn lookup(&self, id: &RecordId) -> Result<Option<Record>, StoreError> {
        *self.lookups.lock().unwrap() += 1;
        self.store.lookup(id).await
    }

    async fn unfinished(&self, cursor: Option<&str>, limit: usize) -> Result<Page, StoreError> {
        let asked = Instant::now();
        let page = self.store.unfinished(cursor, limit).await?;
        let listed = Listed { asked, answered: Instant::now(), is_last: page.next().is_none() };
        self.pages.lock().unwrap().push(listed);
        Ok(page)
    }
}
