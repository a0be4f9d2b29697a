//! The tool's gauges, and the alert rules on them.

use std::future::pending;

use tower_idempotency::{IdempotencyStore, Runner, store::RecordId};

use super::{
    labels::{SECRET, lapse, tool},
    tool::*,
};
use crate::{
    harness::{Alerts, claim},
    support::*,
};

#[tokio::test(flavor = "multi_thread")]
async fn lapsed_records_are_counted_with_the_age_of_the_oldest() {
    for kind in KINDS {
        let site = Site::new(kind).await;
        let started = std::time::Instant::now();
        lapse(&site, Some(SECRET), ["acme", "/", "old"]).await;
        tokio::time::sleep(SECOND).await;
        lapse(&site, None, ["acme", "/", "new"]).await;
        site.store.claim(&claim("running").with_lease(DAY)).await.unwrap();
        let untracked = claim("failed");
        site.store.claim(&untracked).await.unwrap();
        site.store.abandon(&untracked).await.unwrap();

        let gauges = |secret| tool(&site, secret, &["metrics", "--json"]).ends(0, "").json();
        for (secret, unreadable) in [(Some(SECRET), 0), (None, 1)] {
            let gauges = gauges(secret);
            let counts = ["running", "lapsed", "unlabelled_lapsed", "unreadable_lapsed"];
            let counts = counts.map(|name| gauges[format!("{name}_records")].as_u64().unwrap());
            assert_eq!(counts, [1, 3, 1, unreadable], "{kind:?}");
        }
        let age = gauges(Some(SECRET))["oldest_lapsed_age_seconds"].as_u64().unwrap();
        assert!((1..=started.elapsed().as_secs() + 1).contains(&age), "{kind:?}: {age}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_stays_in_the_gauges_while_it_is_tried_again() {
    let site = Site::new(Kind::Sqlite).await;
    lapse(&site, None, ["", "/", "tracked"]).await;
    lapse(&site, Some(SECRET), ["", "/", "secret"]).await;
    let untracked = claim("untracked");
    site.store.claim(&untracked).await.unwrap();
    site.store.abandon(&untracked).await.unwrap();
    for key in ["tracked", "secret", "untracked"] {
        let seen = site.store.inspect(&RecordId::new("", key)).await.unwrap().unwrap();
        assert!(site.store.resume(&claim(key).with_lease(DAY), &seen).await.unwrap().applied());
    }
    tokio::time::sleep(SECOND).await;

    let gauges = site.run("metrics --json").json();
    let counts = ["running", "lapsed", "unlabelled_lapsed", "unreadable_lapsed"];
    let counts = counts.map(|name| gauges[format!("{name}_records")].as_u64().unwrap());
    assert_eq!(counts, [0, 3, 1, 1]);
    assert!(gauges["oldest_lapsed_age_seconds"].as_u64() >= Some(1), "{gauges}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_that_hangs_has_an_age() {
    let site = Site::new(Kind::Sqlite).await;
    let age = || site.run("metrics --json").json()["oldest_running_age_seconds"].as_u64().unwrap();
    assert_eq!(age(), 0);
    let runner = Runner::builder(site.store.clone()).track_unfinished(MONTH).build().unwrap();
    tokio::spawn(async move { runner.run("", "k", "", |_| pending::<Result<(), ()>>()).await });
    eventually("it to age", async || (age() > 0).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_too_damaged_to_list_counts_as_unreadable() {
    let site = Site::new(Kind::Redis).await;
    lapse(&site, None, ["", "/", "k"]).await;
    site.redis[0].ask::<u32>(&format!("SETRANGE idempotency:{} 0 x", RecordId::new("", "k")));
    site.run("metrics").ends(0, "\nidempotency_unreadable_lapsed_records 1\n");

    let site = Site::new(Kind::Postgres).await;
    lapse(&site, None, ["", "/", "k"]).await;
    crate::harness::execute(&site.url, "UPDATE idempotency_records SET fingerprint = ''").await;
    site.run("metrics").ends(0, "\nidempotency_unreadable_lapsed_records 1\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scan_that_fails_prints_no_gauges() {
    let site = Site::new(Kind::Redis).await;
    site.redis[0].ask::<()>("ACL SETUSER default -scan");
    assert_eq!(site.run("metrics").ends(3, "+scan").out, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_rules_alert_on_its_output() {
    let site = Site::new(Kind::Sqlite).await;
    let output = |secret| tool(&site, secret, &["metrics"]).out;
    // The real output, as it would go on if the tool ran each minute.
    let alerts = |text: &str, growing: &[&str]| {
        Alerts::lint(text);
        Alerts::on(text, |name, value| match name {
            "idempotency_scan_timestamp_seconds" => "0+60x60".into(),
            _ if growing.contains(&name) => format!("{value}+60x60"),
            _ => format!("{value}x60"),
        })
    };
    alerts(&output(None), &[]).are(&[(30, &[])]);
    let stale = Alerts::on(&output(None), |_, _| "0x60".into());
    stale.are(&[(10, &[]), (20, &["IdempotencyScanMissing"])]);
    Alerts::on("", |_, _| unreachable!()).are(&[(10, &["IdempotencyScanMissing"])]);

    lapse(&site, Some(SECRET), ["acme", "/", "k"]).await;
    let ageing = alerts(&output(Some(SECRET)), &["idempotency_oldest_lapsed_age_seconds"]);
    ageing.are(&[(10, &[]), (30, &["IdempotencyWorkUnfinished"])]);
    alerts(&output(None), &[]).are(&[(10, &["IdempotencyRecordsUnreadable"])]);

    let untracked = claim("untracked");
    site.store.claim(&untracked).await.unwrap();
    site.store.abandon(&untracked).await.unwrap();
    alerts(&output(Some(SECRET)), &[])
        .are(&[(10, &[]), (30, &["IdempotencyUntrackedWorkUnfinished"])]);
}
