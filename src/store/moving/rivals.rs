//! Which record counts, if both stores have one for a key.
//!
//! One of the two is a *stray*: its instance was to give it back, and never ran a handler under it. So a stray
//! is unfinished, and holds a label at most. If neither record has come further than that, either may be the
//! stray, and a takeover of either knows all that there is to know.

use crate::store::{Record, RecordState};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Side {
    Old,
    New,
}

impl Side {
    pub(super) fn other(self) -> Self {
        if self == Self::Old { Self::New } else { Self::Old }
    }
}

/// The record that has come further, or else the old store's.
pub(super) fn winner(old: &Record, new: &Record) -> Side {
    if progress(new) > progress(old) { Side::New } else { Side::Old }
}

/// Whether the record that does not count may be removed, which also keeps its owner from writing.
///
/// A winner in its first attempt may be the stray, and yet be given back. The key would then be free, although
/// the loser's handler had run.
pub(super) fn may_remove(loser: &Record, winner: &Record) -> bool {
    let is_taken_over = winner.attempt() > 1 && are_comparable(loser, winner);
    is_lapsed(loser) && (is_finished(winner) || is_taken_over)
}

/// Of two different requests either may have run, unless one has steps that can be read here.
pub(super) fn are_comparable(one: &Record, other: &Record) -> bool {
    let has_steps = |record: &Record| progress(record).1 == usize::MAX;
    one.fingerprint() == other.fingerprint() || has_steps(one) || has_steps(other)
}

pub(super) fn is_lapsed(record: &Record) -> bool {
    *record.state() == RecordState::Lapsed
}

pub(super) fn is_finished(record: &Record) -> bool {
    matches!(record.state(), RecordState::Finished(_))
}

fn progress(record: &Record) -> (bool, usize, u32) {
    // Encrypted steps cannot be read here, but a label with steps is longer than that label alone.
    let steps = record.steps().map_or(0, |steps| match steps.decode() {
        Ok(progress) if progress.steps.is_empty() => 0,
        Ok(_) => usize::MAX,
        Err(_) => steps.as_bytes().len(),
    });
    (is_finished(record), steps, record.attempt())
}
