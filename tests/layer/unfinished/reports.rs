//! What the reconciler logs and counts.

use std::{collections::HashMap, future::pending};

use metrics_util::debugging::DebugValue;
use tokio::time::{Instant, sleep};
use tower_idempotency::{IdempotencyStore, Keyring, Runner};

use super::reconciler::Bank;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn bad_input_is_logged_once_with_its_cause_is_counted_and_changes_no_record() {
    let telemetry = Telemetry::install(tracing::Level::INFO);
    let (bank, start) = (Bank::new(), Instant::now());
    let store = bank.layer.store().clone();
    let stranger =
        Bank::on(Bank::builder(store.clone()).encrypt(Keyring::new([7; 32])).build().unwrap());
    stranger.send("acme", "secret").await.is("502 ");
    for order in ["a-number", "elsewhere", "no-input-step", "unknown"] {
        bank.send("acme", order).await.is("502 ");
    }
    let before = store.unfinished(None, 10).await.unwrap();
    bank.send("acme", "panics").await.is("502 ");
    let runner = Runner::builder(store.clone()).track_unfinished(MONTH).build().unwrap();
    tokio::spawn(async move { runner.run("acme", "k", "", |_| pending::<Result<(), ()>>()).await });

    tokio::spawn(bank.reconciler().max_tries(2).run());
    sleep(105 * SECOND).await;
    for seen in before.records() {
        assert!(store.inspect(seen.id()).await.unwrap().unwrap().is_still(seen));
    }
    assert_eq!(bank.tries("panics", start).len(), 2);

    let log = telemetry.log();
    let escalated: Vec<_> = log.lines().filter(|line| line.contains("needs a person")).collect();
    let causes = [
        "secret",
        "is not a `alloc::string::String`",
        "no closure for",
        "is not its input",
        "is unknown",
        "failed 2 tries",
    ];
    assert_eq!(escalated.len(), causes.len(), "{log}");
    for cause in causes {
        assert!(
            escalated.iter().any(|line| line.contains(cause) && line.contains("id=")),
            "{cause}: {log}"
        );
    }

    let series =
        telemetry.metrics.snapshot().into_vec().into_iter().filter_map(|(key, _, _, value)| {
            let labels: String =
                key.key().labels().map(|label| format!(" {}", label.value())).collect();
            let value = match value {
                DebugValue::Gauge(value) => *value as u64,
                DebugValue::Counter(value) => value,
                DebugValue::Histogram(_) => return None,
            };
            Some((format!("{}{labels}", key.key().name().strip_prefix("idempotency_")?), value))
        });
    let series: HashMap<_, _> = series.collect();
    for (name, values) in [
        ("lapsed_records", 6..=6),
        ("records_needing_a_person", 6..=6),
        ("unreadable_lapsed_records", 1..=1),
        ("unlabelled_lapsed_records", 0..=0),
        ("running_records", 1..=1),
        ("oldest_running_age_seconds", 90..=100),
        ("oldest_lapsed_age_seconds", 90..=100),
        ("reconciler_tries_total panicked", 2..=2),
    ] {
        assert!(values.contains(&series[name]), "{name}: {series:#?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_layers_admin_has_its_keyring() {
    let layer =
        Bank::builder(ModelStore::default()).encrypt(Keyring::new([7; 32])).build().unwrap();
    Bank::on(layer.clone()).send("acme", "fails").await.is("502 ");
    let label = layer.admin().label(&shop::unfinished(layer.store()).await).unwrap().unwrap();
    assert_eq!(label.key(), Some("fails"));
}
