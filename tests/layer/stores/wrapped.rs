//! A store that wraps another, and forwards only the methods that it must.

use tower_idempotency::{
    MemoryStore,
    store::testing::{Group, broken_rules, broken_rules_in},
};

use crate::support::{Faulty, shop::Stepless};

#[tokio::test(start_paused = true)]
async fn the_conformance_suite_notices_what_it_has_lost() {
    assert_eq!(broken_rules(Stepless::default()).await, [""; 0]);
    for group in [Group::Steps, Group::Admin, Group::Resume, Group::Tracking] {
        assert_eq!(broken_rules_in(group, MemoryStore::new()).await, [""; 0]);
        assert_ne!(broken_rules_in(group, Stepless::default()).await, [""; 0], "{group:?}");
    }
    // The memory store's claims do not lapse with time, and the wrapper no longer says so.
    assert_ne!(broken_rules(Stepless::around(MemoryStore::new())).await, [""; 0]);
    // This one forwards steps and `has_leases`, but no listing.
    assert_ne!(broken_rules_in(Group::Admin, Faulty::new(MemoryStore::new())).await, [""; 0]);
}
