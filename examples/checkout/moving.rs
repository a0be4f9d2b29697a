//! The stages of a move to another store.

use tower_idempotency::{
    BoxStore,
    store::{MovingStore, StoreError},
};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Stage {
    Old,
    Prepare,
    Switch,
    New,
}

impl Stage {
    pub(crate) async fn open(self, old: &str, new: &str) -> Result<BoxStore, StoreError> {
        let (old, new) = (BoxStore::connect(old), BoxStore::connect(new));
        Ok(match self {
            Self::Old => old.await?,
            Self::Prepare => BoxStore::new(MovingStore::prepare(old.await?, new.await?)),
            Self::Switch => BoxStore::new(MovingStore::switch(old.await?, new.await?)),
            Self::New => new.await?,
        })
    }
}
