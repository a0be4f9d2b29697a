use std::{fmt, sync::Arc};

use futures_util::future::BoxFuture;

use super::{
    Claim, ClaimOutcome, Health, IdempotencyStore, Page, Receipt, Record, RecordId, RecordInfo,
    Resolution, StepWrite, StoreError, StoredResponse,
};

/// Any store behind one type, for picking the store at run time. Each call costs one allocation.
///
/// ```
/// use tower_idempotency::{BoxStore, IdempotencyLayer, MemoryStore, Workspace};
///
/// let store = BoxStore::new(MemoryStore::new());
/// let layer: IdempotencyLayer<BoxStore> = IdempotencyLayer::new(store, Workspace::single());
/// ```
#[derive(Clone)]
pub struct BoxStore(Arc<dyn DynStore>);

impl BoxStore {
    /// Erases the type of `store`.
    pub fn new(store: impl IdempotencyStore) -> Self {
        Self(Arc::new(store))
    }
}

impl fmt::Debug for BoxStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BoxStore").finish_non_exhaustive()
    }
}

/// Declares the object-safe twin of the trait, and forwards calls into it and out of it.
macro_rules! erase {
    ($($method:ident($($arg:ident: &$ty:ty),*) -> $output:ty;)+) => {
        pub(crate) trait DynStore: Send + Sync {
            $(fn $method<'a>(&'a self, $($arg: &'a $ty),*) -> BoxFuture<'a, $output>;)+
            fn unfinished<'a>(&'a self, cursor: Option<&'a str>, limit: usize) -> BoxFuture<'a, Listed>;
            fn has_leases(&self) -> bool;
            fn check_steps(&self) -> Result<(), StoreError>;
        }

        impl<St: IdempotencyStore> DynStore for St {
            $(fn $method<'a>(&'a self, $($arg: &'a $ty),*) -> BoxFuture<'a, $output> {
                Box::pin(IdempotencyStore::$method(self, $($arg),*))
            })+

            fn unfinished<'a>(&'a self, cursor: Option<&'a str>, limit: usize) -> BoxFuture<'a, Listed> {
                Box::pin(IdempotencyStore::unfinished(self, cursor, limit))
            }

            fn has_leases(&self) -> bool {
                IdempotencyStore::has_leases(self)
            }

            fn check_steps(&self) -> Result<(), StoreError> {
                IdempotencyStore::check_steps(self)
            }
        }

        impl IdempotencyStore for BoxStore {
            $(async fn $method(&self, $($arg: &$ty),*) -> $output {
                DynStore::$method(&*self.0, $($arg),*).await
            })+

            async fn unfinished(&self, cursor: Option<&str>, limit: usize) -> Listed {
                DynStore::unfinished(&*self.0, cursor, limit).await
            }

            fn has_leases(&self) -> bool {
                DynStore::has_leases(&*self.0)
            }

            fn check_steps(&self) -> Result<(), StoreError> {
                DynStore::check_steps(&*self.0)
            }
        }
    };
}

type Listed = Result<Page, StoreError>;

erase! {
    claim(claim: &Claim) -> Result<ClaimOutcome, StoreError>;
    renew(claim: &Claim) -> Result<Receipt, StoreError>;
    complete(claim: &Claim, response: &StoredResponse) -> Result<Receipt, StoreError>;
    release(claim: &Claim) -> Result<Receipt, StoreError>;
    abandon(claim: &Claim) -> Result<Receipt, StoreError>;
    lookup(id: &RecordId) -> Result<Option<Record>, StoreError>;
    forget(id: &RecordId) -> Result<bool, StoreError>;
    wait(id: &RecordId) -> ();
    save_steps(claim: &Claim, write: &StepWrite) -> Result<Receipt, StoreError>;
    inspect(id: &RecordId) -> Result<Option<RecordInfo>, StoreError>;
    resolve(resolution: &Resolution) -> Result<Receipt, StoreError>;
    check() -> Result<Health, StoreError>;
}
