//! The conformance suite on the stores that need no server, and on stores broken on purpose.

use tower_idempotency::store::testing::{Group, broken_rules, broken_rules_in};

use crate::support::{Bug, ModelStore};

mod memory {
    tower_idempotency::store_conformance_tests!(tower_idempotency::MemoryStore::new(), with grace, steps, admin, resume, tracking);
}

#[tokio::test(start_paused = true)]
async fn the_model_store_breaks_no_rule() {
    assert_eq!(broken_rules(ModelStore::default()).await, [""; 0]);
    for group in [Group::Grace, Group::Steps, Group::Admin, Group::Resume, Group::Tracking] {
        assert_eq!(broken_rules_in(group, ModelStore::default()).await, [""; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn each_planted_bug_breaks_its_rule() {
    for (bug, rule) in [
        (Bug::CheckThenSave, "one_of_many_claims_wins"),
        (Bug::NoOwnerCheck, "a_stale_owner_changes_nothing"),
        (Bug::NoRenewal, "a_lease_lapses_unless_it_is_renewed"),
        (Bug::ForgetsOwnClaim, "every_call_is_safe_to_send_twice"),
        (Bug::ReleasesFinished, "a_finished_record_never_changes"),
        (Bug::ReleasesTakeover, "a_released_takeover_is_abandoned"),
        (Bug::RefusesLateWrite, "a_late_write_wins_if_nobody_took_over"),
        (Bug::TakesOverAnyPayload, "only_the_same_request_takes_over"),
        (Bug::ExpiresWhileRunning, "a_record_does_not_expire_while_it_runs"),
        (Bug::ReplayExtendsExpiry, "a_record_expires_and_nothing_extends_it"),
        (Bug::NeverExpires, "a_record_expires_and_nothing_extends_it"),
        (Bug::CutsAtZeroByte, "a_response_comes_back_byte_for_byte"),
    ] {
        let broken = broken_rules(ModelStore::with_bug(Some(bug))).await;
        assert!(broken.contains(&rule), "{bug:?} broke only {broken:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_planted_bug_in_grace_breaks_its_rule() {
    for (bug, rule) in [
        (Bug::GraceOnlyAfterExpiry, "a_record_finished_near_its_expiry_gets_grace"),
        (Bug::AbandonsWithoutGrace, "a_record_abandoned_near_or_past_its_expiry_gets_grace"),
        (Bug::GraceOfAWholeTtl, "grace_is_the_shorter_of_the_lease_and_the_ttl"),
        (Bug::GraceReplacesExpiry, "grace_never_shortens_a_record"),
        (Bug::GraceForEveryCopy, "a_call_sent_again_gets_no_more_grace"),
    ] {
        let broken = broken_rules_in(Group::Grace, ModelStore::with_bug(Some(bug))).await;
        assert!(broken.contains(&rule), "{bug:?} broke only {broken:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_basic_rules_ask_for_grace_only_after_the_expiry() {
    for bug in [Bug::GraceOnlyAfterExpiry, Bug::AbandonsWithoutGrace] {
        assert_eq!(broken_rules(ModelStore::with_bug(Some(bug))).await, [""; 0], "{bug:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_planted_bug_in_steps_breaks_its_rule() {
    for (bug, rule) in [
        (Bug::StepsFromAnyone, "only_the_owner_writes_steps"),
        (Bug::StepsFromAnyAttempt, "only_the_owner_writes_steps"),
        (Bug::StepsAfterFinish, "a_record_with_steps_is_running_and_can_be_finished"),
        (Bug::StepsInOrderOfArrival, "a_delayed_copy_of_a_step_write_changes_nothing"),
        (Bug::StepsSurviveRecord, "steps_go_with_their_record"),
        (Bug::StepsLostInTakeover, "steps_come_back_byte_for_byte_with_each_takeover"),
        (Bug::StepsCutAtZeroByte, "steps_come_back_byte_for_byte_with_each_takeover"),
        (Bug::StepsKeepExpiry, "a_step_write_keeps_the_record_for_a_full_ttl"),
        (Bug::StepsReplaceExpiry, "a_step_write_keeps_the_record_for_a_full_ttl"),
    ] {
        let broken = broken_rules_in(Group::Steps, ModelStore::with_bug(Some(bug))).await;
        assert!(broken.contains(&rule), "{bug:?} broke only {broken:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_planted_bug_in_resolving_breaks_its_rule() {
    for (bug, rule) in [
        (Bug::ResolvesRunning, "a_resolution_and_a_handler_do_not_both_win"),
        (Bug::ResolvesAnyAttempt, "only_a_record_that_is_as_it_was_seen_is_resolved"),
        (Bug::ResolvesAnySteps, "resolved_steps_come_back_with_the_takeover"),
        (Bug::ResolvesLaterRecord, "a_resolution_sent_again_leaves_a_later_record_alone"),
        (Bug::ResolveKeepsOwner, "a_resolved_record_has_no_owner"),
        (Bug::ResolveKeepsExpiry, "a_resolution_keeps_the_record_for_a_full_ttl"),
        (Bug::ListsOnlyLapsed, "every_unfinished_record_is_listed"),
    ] {
        let broken = broken_rules_in(Group::Admin, ModelStore::with_bug(Some(bug))).await;
        assert!(broken.contains(&rule), "{bug:?} broke only {broken:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_planted_bug_in_resuming_and_tracking_breaks_its_rule() {
    for (bug, group, rule) in [
        (Bug::ResumeMakesRecord, Group::Resume, "a_resume_never_makes_a_record"),
        (
            Bug::ResumeIgnoresChange,
            Group::Resume,
            "only_a_record_that_is_as_it_was_seen_is_resumed",
        ),
        (Bug::LabelSurvivesRecord, Group::Tracking, "a_label_goes_with_its_record"),
        (Bug::TrackedOnlyForTtl, Group::Tracking, "each_write_keeps_a_tracked_record"),
    ] {
        let broken = broken_rules_in(group, ModelStore::with_bug(Some(bug))).await;
        assert!(broken.contains(&rule), "{bug:?} broke only {broken:?}");
    }
}
