//! Starts throwaway servers and example services on loopback.

#[cfg(any(feature = "cli", feature = "metrics"))]
mod alerts;
mod example;
mod load;
mod postgres;
mod process;
mod proxy;
mod redis;
mod sessions;
pub(crate) mod sqlite_shop;
mod stalling;
mod tls;

#[cfg(any(feature = "cli", feature = "metrics"))]
pub(crate) use alerts::Alerts;
pub(crate) use example::{Example, executable, sms};
pub(crate) use load::Load;
pub(crate) use postgres::{PgBouncer, Postgres, execute};
pub(crate) use process::{Process, Scratch, free_port};
pub(crate) use proxy::Proxy;
pub(crate) use redis::{Cluster, Redis};
pub(crate) use sessions::{at_level, hold, rows, until_rows};
pub(crate) use stalling::{Stallable, stalls};
pub(crate) use tls::certificates;
use tower_idempotency::{
    IdempotencyStore,
    store::{
        Claim, ClaimOutcome, Fingerprint, Owner, Record, RecordId, RecordState, StoreError,
        StoreErrorKind, StoredResponse,
    },
};

pub(crate) fn claim(key: &str) -> Claim {
    let owner = Owner::from_bytes(fastrand::u128(..).to_le_bytes());
    Claim::new(RecordId::new("", key), Fingerprint::from_bytes([7; 32]), owner)
}

/// Every password in these tests contains `hunter`.
#[track_caller]
pub(crate) fn assert_names_cause(error: StoreError, kind: StoreErrorKind, cause: &str) {
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(cause), "{error}");
    assert!(!format!("{error} {error:?}").contains("hunter"), "{error:?}");
}

/// The records in each of `formats/`. Those files are never changed: a new version gets a new one.
pub(crate) async fn assert_holds_samples(store: &impl IdempotencyStore) {
    let finished = RecordState::Finished(StoredResponse::from_bytes(&b"\x01\x03"[..]));
    let fingerprint = Fingerprint::from_bytes([7; 32]);
    let claim =
        |id| Claim::new(RecordId::from_bytes([id; 16]), fingerprint, Owner::from_bytes([9; 16]));
    for (id, state) in [(1, finished), (2, RecordState::Running), (3, RecordState::Lapsed)] {
        let found = store.lookup(claim(id).id()).await.unwrap();
        assert_eq!(found, Some(Record::new(fingerprint, 2, state)));
    }
    assert!(store.renew(&claim(2)).await.unwrap().applied());
    assert_eq!(store.claim(&claim(3)).await.unwrap(), ClaimOutcome::granted(3));
}
