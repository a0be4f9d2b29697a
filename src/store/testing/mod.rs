//! The conformance suite for a store of your own.
//!
//! [`store_conformance_tests!`](crate::store_conformance_tests) makes one test for each rule of
//! [`IdempotencyStore`], races and re-sent calls included. The tests use random ids and wipe
//! nothing, so they can share a database. Later releases may add tests for rules that already hold.

mod claims;
mod expiry;
mod leases;
mod races;
mod subject;

use std::sync::Arc;

use subject::Subject;

use super::{BoxStore, IdempotencyStore};

/// Makes the conformance tests for the store that an expression gives.
///
/// Each test evaluates the expression inside a tokio runtime, so it may use `.await`. Put each
/// call of the macro in a module of its own.
///
/// ```
/// mod conformance {
///     tower_idempotency::store_conformance_tests!(tower_idempotency::MemoryStore::new());
/// }
/// ```
#[macro_export]
macro_rules! store_conformance_tests {
    ($store:expr $(,)?) => {
        $crate::__with_rules!($crate::__conformance_tests, $store);
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __conformance_tests {
    ($store:expr; $($module:ident::$rule:ident,)+) => {$(
        #[test]
        fn $rule() {
            $crate::store::testing::__run(::core::stringify!($rule), async { $store });
        }
    )+};
}

#[doc(hidden)]
#[macro_export]
macro_rules! __with_rules {
    ($($callback:tt)::+, $argument:expr) => {
        $($callback)::+! {
            $argument;
            claims::a_key_is_granted_once,
            claims::records_do_not_touch_each_other,
            claims::a_response_comes_back_byte_for_byte,
            claims::a_finished_record_never_changes,
            claims::a_stranger_changes_nothing,
            claims::a_released_key_is_free_for_any_payload,
            claims::a_write_to_an_absent_record_creates_nothing,
            claims::every_call_is_safe_to_send_twice,
            claims::a_forgotten_key_is_new,
            leases::only_the_same_request_takes_over,
            leases::a_released_takeover_is_abandoned,
            leases::a_lease_lapses_unless_it_is_renewed,
            leases::a_stale_owner_changes_nothing,
            leases::a_late_write_wins_if_nobody_took_over,
            expiry::a_record_expires_and_nothing_extends_it,
            expiry::a_record_does_not_expire_while_it_runs,
            expiry::the_longest_durations_work,
            races::one_of_many_claims_wins,
            races::a_write_and_a_takeover_do_not_both_win,
        }
    };
}

macro_rules! rule_table {
    ($_:expr; $($module:ident::$rule:ident,)+) => {
        const RULES: &[Rule] = &[$((stringify!($rule), |subject| Box::pin($module::$rule(subject))),)+];
    };
}

type Rule = (&'static str, fn(Subject) -> futures_util::future::BoxFuture<'static, ()>);

__with_rules!(rule_table, ());

/// Runs the whole suite on the current runtime, and returns the names of the rules that `store`
/// breaks. For a harness that the macro does not fit, or a store on tokio's paused clock.
///
/// ```
/// use tower_idempotency::{MemoryStore, store::testing::broken_rules};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// assert!(broken_rules(MemoryStore::new()).await.is_empty());
/// # }
/// ```
pub async fn broken_rules(store: impl IdempotencyStore) -> Vec<&'static str> {
    let (store, mut broken) = (Arc::new(store), Vec::new());
    for (name, check) in RULES {
        if tokio::spawn(check(Subject(BoxStore::new(store.clone())))).await.is_err() {
            broken.push(*name);
        }
    }
    broken
}

#[doc(hidden)]
pub fn __run(rule: &str, store: impl Future<Output: IdempotencyStore>) {
    let (_, check) = RULES.iter().find(|(name, _)| *name == rule).expect("a rule of this suite");
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build();
    let test = async { check(Subject(BoxStore::new(store.await))).await };
    runtime.expect("a tokio runtime").block_on(test);
}
