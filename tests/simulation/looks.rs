//! What a reconciler sees of the store.
//!
//! A process can be paused for any time between a look and what it does about it. Here timers go on
//! during a pause, so the reconciler is shown an old look instead.

use tower_idempotency::{
    BoxStore, IdempotencyStore,
    store::{Change, Page, Receipt, RecordId, RecordInfo, RecordState, Resolution, StoreError},
};

use crate::world::World;

#[derive(Default)]
pub(crate) struct Looks {
    lapsed: Vec<RecordInfo>,
    pub(crate) freed: usize,
}

impl World {
    fn old_look(&self, fits: impl Fn(&RecordInfo) -> bool) -> Option<RecordInfo> {
        let looks = self.looks.lock().unwrap();
        let fitting: Vec<_> = looks.lapsed.iter().filter(|seen| fits(seen)).collect();
        self.draw(|random| random.choice(fitting).filter(|_| random.u8(..3) == 0)).cloned()
    }

    pub(crate) async fn inspect(
        &self,
        store: &BoxStore,
        id: &RecordId,
    ) -> Result<Option<RecordInfo>, StoreError> {
        match self.old_look(|seen| seen.id() == id) {
            None => store.inspect(id).await,
            old => Ok(old),
        }
    }

    pub(crate) async fn unfinished(&self, store: &BoxStore) -> Result<Page, StoreError> {
        let mut page = store.unfinished(None, 100).await?;
        let mut records = page.records().to_vec();
        while page.next().is_some() {
            page = store.unfinished(page.next(), 100).await?;
            records.extend_from_slice(page.records());
        }
        let lapsed = records.iter().filter(|seen| *seen.record().state() == RecordState::Lapsed);
        self.looks.lock().unwrap().lapsed.extend(lapsed.cloned());
        records.extend(self.old_look(|_| true));
        Ok(Page::new(records, 0, None))
    }

    pub(crate) async fn resolve(
        &self,
        store: &BoxStore,
        resolution: &Resolution,
    ) -> Result<Receipt, StoreError> {
        let receipt = store.resolve(resolution).await?;
        let is_freed = receipt.applied() && matches!(resolution.change(), Change::Forget);
        self.looks.lock().unwrap().freed += usize::from(is_freed);
        Ok(receipt)
    }
}
