//! The handlers of the manual, with the world's providers in place of their own.

use std::{collections::HashMap, time::Duration};

use axum::{
    extract::State,
    http::StatusCode,
    response::{Redirect, Result},
};
use tower_idempotency::{
    Attempt, OnLapse, Profile,
    testing::{CrashTest, EffectError, World},
};

use super::{Builder, assert_fails, request, serve};
use crate::support;

/// Fails if `page` no longer has the lines that a test here stands for.
#[track_caller]
pub(super) fn assert_shows(page: &str, lines: &[&str]) {
    let text = std::fs::read_to_string(format!("{}/{page}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    for line in lines {
        assert!(text.contains(line), "{page} no longer has {line:?}");
    }
}

#[tokio::test]
async fn the_readmes_charge() {
    assert_shows("README.md", &["attempt.mark_effect();", ".on_lapse(OnLapse::Reject)"]);
    let charge = async |State(world): State<World>, attempt: Attempt| {
        attempt.mark_effect();
        world.effect("charge").await
    };
    let app = |world| serve(world, |layer| layer.on_lapse(OnLapse::Reject), charge);
    CrashTest::new(app).run(request).await.unwrap();
}

#[tokio::test]
async fn the_readmes_message_is_what_the_test_prints() {
    let handler = async |State(world): State<World>| world.effect("sms").await;
    let failure =
        CrashTest::new(|world| serve(world, |it| it, handler)).run(request).await.unwrap_err();
    let message = failure.to_string();
    let history: Vec<_> = message.lines().filter(|line| line.starts_with("   ")).collect();
    assert_shows("README.md", &[&history.join("\n"), "Cure: put `sms` in `step_once`"]);
}

#[tokio::test]
async fn the_guides_handlers() {
    let first = async |State(world): State<World>| world.effect("charge").await;
    let result = CrashTest::new(|world| serve(world, |it| it, first)).run(request).await;
    assert_fails(result, &["`charge` happened twice"]);

    assert_shows("docs/guide.md", &["(StatusCode::PRECONDITION_FAILED, \"may be charged\")"]);
    let marked = async |State(world): State<World>, attempt: Attempt| -> Result<()> {
        if attempt.is_takeover() {
            return Err((StatusCode::PRECONDITION_FAILED, "may be charged").into());
        }
        attempt.mark_effect();
        world.effect("charge").await?;
        Ok(world.effect("receipt").await?)
    };
    CrashTest::new(|world| serve(world, |it| it, marked)).run(request).await.unwrap();

    assert_shows(
        "docs/guide.md",
        &["step_once(\"charge\", charge_card)", "step(\"receipt\", send_receipt)"],
    );
    let in_steps = async |State(world): State<World>, attempt: Attempt| {
        attempt.step_once("charge", || world.effect("charge")).await?;
        attempt.step("receipt", |key| world.keyed_effect("receipt", key)).await
    };
    CrashTest::new(|world| serve(world, |it| it, in_steps)).run(request).await.unwrap();
}

#[tokio::test]
async fn the_handlers_of_the_api_documentation() {
    let with_derived_key = async |State(world): State<World>, attempt: Attempt| {
        if attempt.is_takeover() && world.count("charge") == 1 {
            return Ok(());
        }
        world.keyed_effect("charge", attempt.derive_key("charge")).await
    };
    CrashTest::new(|world| serve(world, |it| it, with_derived_key)).run(request).await.unwrap();

    let with_mark = async |State(world): State<World>, attempt: Attempt| {
        if !attempt.is_takeover() {
            attempt.mark_effect();
            world.effect("charge").await?;
        } else if world.count("charge") == 0 {
            return Err(StatusCode::PRECONDITION_FAILED);
        }
        Ok(())
    };
    CrashTest::new(|world| serve(world, |it| it, with_mark)).run(request).await.unwrap();

    let with_cleared_mark = async |State(world): State<World>, attempt: Attempt| {
        attempt.mark_effect();
        world.effect("charge").await.inspect_err(|error| {
            if error.had_no_effect() {
                attempt.clear_effect();
            }
        })
    };
    let app = |world| serve(world, |layer| layer.on_lapse(OnLapse::Reject), with_cleared_mark);
    CrashTest::new(app).run(request).await.unwrap();
}

#[tokio::test]
async fn the_recipes_for_webhooks_and_forms() {
    let send = async |State(world): State<World>, attempt: Attempt| {
        let sent =
            attempt.step_once_unless("sms", || world.effect("sms"), EffectError::had_no_effect);
        sent.await.map(|()| Redirect::to("/sent"))
    };
    let form = |layer: Builder| {
        let key = |_: &_, body: &[u8]| {
            serde_urlencoded::from_bytes::<HashMap<String, String>>(body)
                .ok()?
                .remove("idempotency_key")
        };
        layer
            .key_from(key)
            .record_if(|status| status == 303)
            .wait_for_in_flight(Duration::from_secs(10))
    };
    let submit = || support::request("POST /", &[], "idempotency_key=k");
    CrashTest::new(|world| serve(world, form, send)).run(submit).await.unwrap();

    let receive = async |State(world): State<World>, attempt: Attempt| {
        attempt.step("deploy", |key| world.keyed_effect("deploy", key)).await
    };
    let app = |world| serve(world, |layer| layer.profile(Profile::webhook()), receive);
    let test = CrashTest::new(app).check("handled", |world| world.count("deploy") == 1);
    test.run(request).await.unwrap();
}
