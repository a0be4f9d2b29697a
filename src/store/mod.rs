//! Where records live, and what it takes to write another store.
//!
//! A record is *running* under a claim, *lapsed* once that claim's lease ran out or was
//! abandoned, or *finished*:
//!
//! ```text
//!           claim              complete
//! (absent) ------->  running  ----------> finished
//!          <-------   |   ^
//!           release   |   | claim (takeover)
//!                     v   |
//!                     lapsed
//! ```
//!
//! To look into a record, or to settle one that has lapsed, see [`admin`](crate::admin).

mod boxed;
mod claim;
mod connect;
mod contract;
mod error;
#[cfg(any(feature = "postgres-core", feature = "redis-core"))]
mod gather;
mod health;
mod listing;
mod memory;
mod moving;
#[cfg(feature = "postgres-core")]
mod postgres;
mod record;
#[cfg(feature = "redis-core")]
mod redis;
mod resolution;
#[cfg(any(feature = "postgres-core", feature = "sqlite"))]
mod sql;
#[cfg(feature = "sqlite")]
mod sqlite;
#[cfg(feature = "testing")]
pub mod testing;

pub use boxed::BoxStore;
pub(crate) use boxed::DynStore;
pub use claim::{Claim, ClaimOutcome, Owner, Receipt};
pub(crate) use claim::{MAX_DURATION, Terms};
pub use contract::IdempotencyStore;
pub use error::{StoreError, StoreErrorKind};
pub use health::Health;
pub use listing::{Page, RecordInfo};
pub use memory::MemoryStore;
pub use moving::MovingStore;
#[cfg(feature = "postgres-core")]
pub use postgres::{PostgresStore, PostgresStoreBuilder};
pub use record::{Record, RecordState, StepWrite};
#[cfg(feature = "redis-core")]
pub use redis::{RedisStore, RedisStoreBuilder};
pub use resolution::{Change, Resolution};
#[cfg(any(feature = "postgres-core", feature = "sqlite"))]
pub use sql::Statement;
#[cfg(any(feature = "postgres-core", feature = "sqlite"))]
pub(crate) use sql::{NotCommitted, Transactional};
#[cfg(feature = "sqlite")]
pub use sqlite::{SqliteStore, SqliteStoreBuilder};

pub use crate::format::{Fingerprint, ParseRecordIdError, RecordId, StoredResponse, StoredSteps};
