//! Which provider key the tool prints.

use serde_json::{Value, json};
use tower_idempotency::{Attempt, IdempotencyStore, Runner, StepError};

use super::{labels::lapse, tool::*};
use crate::support::*;

const SHOW: &str = "show --runner --key k";

/// Leaves a job that has saved its input and `done`, and has then failed in the step `failed`, or
/// outside any step. Returns the provider keys of `debit` and `transfer`.
async fn stop(
    site: &Site,
    done: Option<&'static str>,
    failed: Option<&'static str>,
) -> [String; 2] {
    let job = async move |attempt: Attempt| {
        attempt.input(5).await?;
        attempt.mark_effect();
        for (name, result) in [(done, Ok(())), (failed, Err(()))] {
            if let Some(name) = name {
                attempt.step(name, async |_| result).await?;
            }
        }
        Err::<(), _>(StepError::Failed(()))
    };
    let runner = Runner::builder(site.store.clone()).track_unfinished(MONTH).build().unwrap();
    runner.run("", "k", "", job).await.unwrap_err();
    let seen = site.store.inspect(&runner.record_id("", "k")).await.unwrap().unwrap();
    ["debit", "transfer"].map(|step| seen.step_key(step))
}

/// The record, as `show` and as `unfinished` give it.
fn views(site: &Site, options: &str) -> [Value; 2] {
    let json = |command| site.run(&format!("{command} --json{options}")).ends(0, "").json();
    [json(SHOW), json("unfinished")["records"][0].take()]
}

#[tokio::test(flavor = "multi_thread")]
async fn the_failed_step_is_printed_with_its_own_key() {
    let site = Site::new(Kind::Sqlite).await;
    let [debit, transfer] = stop(&site, Some("debit"), Some("transfer")).await;
    for view in views(&site, "") {
        assert_eq!(view["failed_step"], "transfer");
        assert_eq!(view["provider_key"], json!({ "step": "transfer", "key": transfer }));
    }
    for command in [SHOW, "unfinished"] {
        let ran = site.run(command);
        ran.ends(0, "transfer: failed").ends(0, &transfer);
        assert!(!ran.out.contains(&debit) && !ran.out.contains("next step"), "{ran:?}");
        for (step, key) in [("debit", &debit), ("transfer", &transfer)] {
            let ran = site.run(&format!("{command} --step {step}"));
            assert!(!format!("{:?}", ran.ends(0, key)).contains("warning"), "{ran:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_typo_gets_no_key_if_the_failed_step_is_known() {
    let site = Site::new(Kind::Sqlite).await;
    stop(&site, Some("debit"), Some("transfer")).await;
    let warning = r#"the record knows no step "Transfer"; "transfer" has failed"#;
    for view in views(&site, " --step Transfer") {
        assert_eq!([&view["provider_key"], &view["warning"]], [&Value::Null, &json!(warning)]);
    }
    let shown = site.run(&format!("{SHOW} --step Transfer"));
    assert!(!shown.ends(0, warning).out.contains("provider key"), "{shown:?}");
    let listed = site.run("unfinished --step Transfer");
    assert!(listed.err.contains(r#"no step "Transfer" is known to 1 of"#), "{listed:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_step_that_nothing_names_gets_its_key_and_a_warning() {
    let site = Site::new(Kind::Sqlite).await;
    let given = lapse(&site, None, ["", "/", "k"]).await;
    site.run("show --key k --step ship").ends(0, &given[1]).ends(0, r#"knows no step "ship""#);

    let [_, transfer] = stop(&site, Some("debit"), None).await;
    site.run(&format!("{SHOW} --step transfer")).ends(0, &transfer).ends(0, "knows no step");
    let resolve = |finding: &str| site.run(&(site.resolving("k --runner") + finding));
    let typo = resolve(" --step Transfer --value null");
    assert!(typo.ends(0, "Resolved").err.contains("--no-effect with that name"), "{typo:?}");
    resolve(" --step Transfer --no-effect").ends(0, "Resolved");
    assert!(!site.run(SHOW).ends(0, "debit: done").out.contains("Transfer"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_input_has_no_key() {
    let site = Site::new(Kind::Sqlite).await;
    stop(&site, None, None).await;
    for view in [views(&site, ""), views(&site, " --step input")].concat() {
        assert_eq!(view["steps"][0]["name"], "input");
        assert_eq!(view["provider_key"], Value::Null);
    }
}
