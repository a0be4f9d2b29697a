//! Counts the unfinished records for a monitor.

use std::{collections::HashSet, time::UNIX_EPOCH};

use serde_json::{Map, Value};
use tower_idempotency::{IdempotencyStore, store::RecordState};

use crate::{
    failure::{Failure, Unreadable},
    label::age,
    output::{Output, note},
    store::{StoreOptions, admin},
    unfinished::PAGE,
};

/// Prints nothing unless the scan is whole, since too low a count would end an alert.
pub(crate) async fn run(options: &StoreOptions, output: Output) -> Result<(), Failure> {
    let store = options.connect().await?;
    let admin = admin(&store)?;
    let (mut running, mut lapsed, mut unlabelled, mut oldest) = (0, 0, 0, 0);
    let (mut unreadable, mut damaged, mut oldest_running) = (Unreadable::default(), 0, 0);
    // A scan of Redis may find a record twice.
    let (mut counted, mut cursor) = (HashSet::new(), None);
    loop {
        let page = store.unfinished(cursor.as_deref(), PAGE).await?;
        damaged += page.damaged();
        for seen in page.records().iter().filter(|seen| counted.insert(*seen.id())) {
            // A takeover counts as lapsed, or each try of a reconciler would reset the alerts.
            if *seen.record().state() != RecordState::Lapsed && seen.record().attempt() == 1 {
                running += 1;
                if let Ok(Some(label)) = admin.label(seen) {
                    oldest_running = age(&label).as_secs().max(oldest_running);
                }
                continue;
            }
            lapsed += 1;
            match admin.label(seen) {
                Ok(Some(label)) => oldest = age(&label).as_secs().max(oldest),
                Ok(None) => unlabelled += 1,
                Err(error) => unreadable.add(seen.id(), &error),
            }
        }
        let Some(next) = page.next() else { break };
        cursor = Some(next.to_owned());
    }
    // It has its own gauge: failing here would let one damaged record hide all the others.
    unreadable.message().inspect(|message| note(&format!("warning: {message}")));

    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let gauges = [
        ("running_records", running, "Records whose first attempt is running."),
        ("oldest_running_age_seconds", oldest_running, "Time since the oldest labelled one began."),
        (
            "lapsed_records",
            lapsed,
            "Records with an attempt that stopped halfway, even if another is running.",
        ),
        (
            "oldest_lapsed_age_seconds",
            oldest,
            "Time since the oldest labelled one's first attempt.",
        ),
        (
            "unlabelled_lapsed_records",
            unlabelled,
            "Lapsed records that are not tracked, and have no age.",
        ),
        (
            "unreadable_lapsed_records",
            unreadable.count() + damaged,
            "Lapsed records that are damaged, or need another secret.",
        ),
        ("scan_timestamp_seconds", now, "When these were counted."),
    ];
    let json: Map<_, Value> =
        gauges.iter().map(|(name, value, _)| ((*name).into(), (*value).into())).collect();
    let lines = gauges.into_iter().flat_map(|(name, value, help)| {
        [
            format!("# HELP idempotency_{name} {help}"),
            format!("# TYPE idempotency_{name} gauge"),
            format!("idempotency_{name} {value}"),
        ]
    });
    Ok(output.print(&json, lines)?)
}
