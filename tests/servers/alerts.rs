//! The alert rules, on what a Prometheus exporter makes of the layer's and the reconciler's metrics.

use std::future::pending;

use axum::{extract::Request, response::IntoResponse};
use http::StatusCode;
use metrics_exporter_prometheus::PrometheusBuilder;
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, MemoryStore, OnStoreError, Recording, Runner,
    StepError, Workspace,
};

use crate::{harness::Alerts, support::*};

/// The exporter's text after `events`, beside a scan that is up to date.
async fn exported(events: impl Future<Output = ()>) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _guard = metrics::set_default_local_recorder(&recorder);
    events.await;
    recorder.handle().render() + "idempotency_scan_timestamp_seconds 0\n"
}

fn alerts(text: &str, course: impl Fn(&str) -> String) -> Alerts {
    Alerts::on(text, |name, value| match name {
        "idempotency_scan_timestamp_seconds" => "0+60x60".into(),
        _ => course(value),
    })
}

/// The events first happen in minute 15, and again in minute 36.
#[track_caller]
fn raise_for_a_while(text: &str, names: &[&str]) {
    let twice = alerts(text, |value| format!("_x15 {value}x20 {value}0x20"));
    twice.are(&[(10, &[]), (16, names), (30, &[]), (37, names), (50, &[])]);
}

async fn pay(
    _: usize,
    request: Request,
) -> Result<axum::response::Response, StepError<StatusCode>> {
    let attempt = request.extensions().get::<Attempt>().unwrap().clone();
    if !attempt.step("charge", async |_| Ok(attempt.key() != b"declined")).await? {
        return Ok((StatusCode::PAYMENT_REQUIRED, Recording::Keep).into_response());
    }
    let sent = if attempt.key() == b"lost" { Err(StatusCode::BAD_GATEWAY) } else { Ok(()) };
    attempt.step_once("sms", async || sent).await.map(IntoResponse::into_response)
}

#[tokio::test(start_paused = true)]
async fn replays_and_declined_cards_raise_nothing() {
    let text = exported(async {
        let app = App::new(layer(MemoryStore::new()), pay);
        for (key, answer) in [("paid", "200 "), ("declined", "402 ")] {
            app.send(post(key)).await.is(answer);
            app.send(post(key)).await.is(&format!("{answer} (replay)"));
        }
    });
    raise_for_a_while(&text.await, &[]);
}

#[tokio::test(start_paused = true)]
async fn an_unknown_outcome_alerts_from_its_first_time() {
    let text = exported(async {
        let app = App::new(layer(MemoryStore::new()), pay);
        app.send(post("lost")).await.is("502 ");
        app.send(post("lost")).await.is("412 outcome_unknown");
    });
    raise_for_a_while(&text.await, &["IdempotencyOutcomeUnknown"]);
}

#[tokio::test(start_paused = true)]
async fn a_lost_lease_alerts() {
    let text = exported(async {
        let store = Faulty::new(MemoryStore::new());
        let (app, gate) = App::gated(layer(store.clone()));
        let running = app.start(post("k")).await;
        store.forget(&tower_idempotency::store::RecordId::new("", "k")).await.unwrap();
        tokio::time::sleep(60 * SECOND).await;
        gate.open();
        running.await.unwrap();
    });
    raise_for_a_while(&text.await, &["IdempotencyLeaseLost"]);
}

#[tokio::test(start_paused = true)]
async fn a_store_that_fails_alerts_only_if_it_goes_on() {
    let text = exported(async {
        let store = Faulty::new(MemoryStore::new());
        store.cut();
        let builder = IdempotencyLayer::builder(store, Workspace::single());
        let layer = builder.on_store_error(OnStoreError::RunUnprotected).build().unwrap();
        App::counting(layer).send(post("k")).await.is("200 run 1");
    });
    let text = text.await;
    raise_for_a_while(&text, &["IdempotencyRanUnprotected"]);
    let lasting = alerts(&text, |value| format!("{value}+{value}x60"));
    lasting.are(&[(20, &["IdempotencyRanUnprotected", "IdempotencyStoreFailing"])]);
}

const SCANNED_AT: &str = "idempotency_scan_timestamp_seconds";

/// An hour of samples, scraped `every` so many minutes. The scrape in the minute `failed` fails.
fn scrapes(every: u32, failed: u32, value: impl Fn(u32) -> String) -> String {
    let sample = |minute| match minute {
        _ if minute == failed => "stale".into(),
        _ if minute % every != 0 => "_".into(),
        _ => value(minute),
    };
    Vec::from_iter((0..=60).map(sample)).join(" ")
}

/// Exactly `names` fire in every minute from this one on.
#[track_caller]
fn stay(alerts: &Alerts, from: u32, names: &[&str]) {
    alerts.are(&Vec::from_iter((from..=60).map(|minute| (minute, names))));
}

/// Each counter that has a rule, from a real layer.
async fn every_counter() -> String {
    exported(async {
        let store = Faulty::new(MemoryStore::new());
        let builder = IdempotencyLayer::builder(store.clone(), Workspace::single());
        let layer = builder.on_store_error(OnStoreError::RunUnprotected).build().unwrap();
        let app = App::new(layer.clone(), pay);
        app.send(post("lost")).await.is("502 ");
        app.send(post("lost")).await.is("412 outcome_unknown");
        let (app, gate) = App::gated(layer);
        let running = app.start(post("k")).await;
        store.forget(&tower_idempotency::store::RecordId::new("", "k")).await.unwrap();
        tokio::time::sleep(60 * SECOND).await;
        gate.open();
        running.await.unwrap();
        store.cut();
        app.send(post("unprotected")).await.is("200 run 2");
    })
    .await
}

#[tokio::test(start_paused = true)]
async fn a_failed_scrape_does_not_make_old_events_new() {
    let text = every_counter().await;
    for every in [1, 2] {
        let alerts = alerts(&text, |value| scrapes(every, 30, |_| value.into()));
        let new =
            ["IdempotencyLeaseLost", "IdempotencyOutcomeUnknown", "IdempotencyRanUnprotected"];
        alerts.are(&[(5, &new)]);
        stay(&alerts, 15, &[]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failing_store_alerts_through_rare_and_failed_scrapes() {
    let text = every_counter().await;
    let lines =
        text.lines().filter(|line| line.contains("store_errors") || line.contains(SCANNED_AT));
    let text = Vec::from_iter(lines).join("\n");
    for every in [1, 2] {
        let lasting = alerts(&text, |_| scrapes(every, 30, |minute| minute.to_string()));
        stay(&lasting, 8, &["IdempotencyStoreFailing"]);
        let once = |minute| if minute < 28 { "1" } else { "2" }.into();
        stay(&alerts(&text, |_| scrapes(every, 30, once)), 0, &[]);
    }
    // The instance has one error, and exits.
    stay(&alerts(&text, |_| "1x20 2 stale".into()), 0, &[]);
}

async fn transfer(attempt: Attempt, hangs: bool) -> Result<(), StepError<()>> {
    let hangs = attempt.input(hangs).await?;
    attempt.step("charge", async |_| Ok(())).await?;
    attempt.step("transfer", async |_| if hangs { pending().await } else { Err(()) }).await
}

/// The gauges of a reconciler that has watched a job for some minutes. `hangs` is the job's input.
async fn gauges(hangs: Option<bool>, minutes: u32) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _guard = metrics::set_default_local_recorder(&recorder);
    let runner = Runner::builder(MemoryStore::new()).track_unfinished(MONTH).build().unwrap();
    let reconciler = tokio::spawn(runner.reconciler().on("job", transfer).max_tries(2).run());
    let job = hangs.map(|hangs| {
        tokio::spawn(async move { runner.run("", "k", "", move |it| transfer(it, hangs)).await })
    });
    tokio::time::sleep(minutes * 60 * SECOND).await;
    reconciler.abort();
    job.inspect(|job| job.abort());
    let text = recorder.handle().render();
    let tries = r#"idempotency_reconciler_tries_total{outcome="failed"} 2"#;
    assert_eq!(text.contains(tries), hangs == Some(false), "{text}");
    Vec::from_iter(text.lines().filter(|line| !line.contains('{') && !line.contains("_total")))
        .join("\n")
}

/// One instance's gauges, with a scan every `scan` minutes. Ages that have begun go on growing.
fn course(text: &str, scan: u32, every: u32, failed: u32) -> Alerts {
    Alerts::on(text, |name, value| {
        let start = if name == SCANNED_AT { 0 } else { value.parse().unwrap() };
        let grows = name == SCANNED_AT || (name.ends_with("age_seconds") && start > 0);
        let seconds = |minute| if grows { minute / scan * scan * 60 } else { 0 };
        scrapes(every, failed, |minute| (start + seconds(minute)).to_string())
    })
}

#[tokio::test(start_paused = true)]
async fn an_idle_reconciler_raises_nothing_until_it_stops() {
    let text = gauges(None, 1).await;
    for (scan, every) in [(1, 1), (11, 2)] {
        stay(&course(&text, scan, every, 32), 0, &[]);
    }
    let stopped = || course(&text, 100, 1, 30);
    stay(&stopped(), 20, &["IdempotencyScanMissing"]);
    stay(&stopped().beside(course(&text, 1, 1, 40)), 0, &[]);
}

#[tokio::test(start_paused = true)]
async fn a_record_that_needs_a_person_alerts_once_for_all_instances() {
    let text = gauges(Some(false), 2).await;
    let both = ["IdempotencyNeedsAPerson", "IdempotencyWorkUnfinished"];
    for (scan, every) in [(1, 1), (10, 2)] {
        let one = course(&text, scan, every, 40);
        one.are(&[(2, &both[..1])]);
        stay(&one, 26, &both);
        stay(&one.beside(course(&text, scan, every, 50)), 26, &both);
    }
    // Another reconciler in the process mostly has the last word. A person comes in minute 30.
    let alternating = Alerts::on(&text, |name, value| match name {
        SCANNED_AT => "0+60x60".into(),
        _ => {
            scrapes(1, 5, |minute| if minute % 10 == 0 && minute < 30 { value } else { "0" }.into())
        }
    });
    alternating.are(&Vec::from_iter((0..30).map(|minute| (minute, &both[..1]))));
    stay(&alternating, 36, &[]);
}

#[tokio::test(start_paused = true)]
async fn a_job_that_hangs_while_it_renews_alerts() {
    let text = gauges(Some(true), 10).await;
    let alerts = course(&text, 1, 2, 40);
    alerts.are(&[(20, &[])]);
    stay(&alerts, 30, &["IdempotencyWorkHanging"]);
}
