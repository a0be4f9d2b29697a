//! The counts of one scan, which become gauges.

use std::{
    ops::{Index, IndexMut},
    time::UNIX_EPOCH,
};

use super::triage::age;
use crate::{
    clock,
    engine::telemetry,
    format::Label,
    store::{Record, RecordState},
};

#[derive(Clone, Copy)]
pub(super) enum Gauge {
    Running,
    OldestRunningAge,
    Lapsed,
    OldestLapsedAge,
    Unlabelled,
    Unreadable,
    NeedingAPerson,
    ScannedAt,
}

/// In the order of [`Gauge`]. Instances pass their counts to each other in this order, so add only at the end.
const NAMES: [&str; 8] = [
    "idempotency_running_records",
    "idempotency_oldest_running_age_seconds",
    "idempotency_lapsed_records",
    "idempotency_oldest_lapsed_age_seconds",
    "idempotency_unlabelled_lapsed_records",
    "idempotency_unreadable_lapsed_records",
    "idempotency_records_needing_a_person",
    "idempotency_scan_timestamp_seconds",
];

#[derive(Clone, Copy, Default)]
pub(super) struct Census([u64; NAMES.len()]);

impl Census {
    /// `label` is `Err` if the record cannot be read.
    pub(super) fn count(&mut self, record: &Record, label: Result<Option<&Label>, ()>) {
        let age = label.ok().flatten().map_or(0, |label| age(label).as_secs());
        // A takeover counts as lapsed, or each try would reset the alerts.
        if *record.state() == RecordState::Running && record.attempt() == 1 {
            self[Gauge::Running] += 1;
            self[Gauge::OldestRunningAge] = age.max(self[Gauge::OldestRunningAge]);
            return;
        }
        self[Gauge::Lapsed] += 1;
        self[Gauge::OldestLapsedAge] = age.max(self[Gauge::OldestLapsedAge]);
        self[Gauge::Unlabelled] += u64::from(matches!(label, Ok(None)));
        self[Gauge::Unreadable] += u64::from(label.is_err());
    }

    pub(super) fn close(&mut self) {
        self[Gauge::ScannedAt] =
            clock::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    }

    pub(super) fn report(&self) {
        NAMES.into_iter().zip(self.0).for_each(|(name, value)| telemetry::gauge(name, value));
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        self.0.into_iter().flat_map(u64::to_be_bytes).collect()
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let counts = bytes.as_chunks().0.first_chunk()?;
        Some(Self(counts.map(u64::from_be_bytes)))
    }
}

impl Index<Gauge> for Census {
    type Output = u64;

    fn index(&self, gauge: Gauge) -> &u64 {
        &self.0[gauge as usize]
    }
}

impl IndexMut<Gauge> for Census {
    fn index_mut(&mut self, gauge: Gauge) -> &mut u64 {
        &mut self.0[gauge as usize]
    }
}
