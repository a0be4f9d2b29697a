//! Counts what each workspace has saved within a TTL, in a table of a fixed size.
//!
//! When a part of the table is full, its lightest workspace is forgotten. So a count can be too low, and
//! never too high: no workspace is refused for what others have saved.

use std::{sync::Mutex, time::Duration};

use tokio::time::Instant;

use crate::{engine::types::WorkspaceTag, lock::lock};

/// What a store needs for a record beside its response, roughly.
pub(crate) const RECORD_OVERHEAD: usize = 256;

const SETS: usize = 1024;
const WORKSPACES_PER_SET: usize = 16;
/// A TTL is cut into so many periods, and bytes are forgotten a period at a time.
const PERIODS: usize = 8;

pub(crate) struct Shares {
    limit: u64,
    start: Instant,
    period_millis: u64,
    sets: Box<[Mutex<Vec<Usage>>]>,
}

struct Usage {
    workspace: WorkspaceTag,
    /// The period of the last of `bytes`.
    period: u64,
    bytes: [u64; PERIODS],
}

impl Shares {
    pub(crate) fn new(limit: usize, ttl: Duration) -> Self {
        Self {
            limit: limit as u64,
            start: Instant::now(),
            period_millis: (ttl.as_millis() as u64 / PERIODS as u64).max(1),
            sets: (0..SETS).map(|_| Mutex::default()).collect(),
        }
    }

    /// If the workspace is past its share, the time until it may have room.
    pub(crate) fn wait_for_room(&self, workspace: WorkspaceTag) -> Option<Duration> {
        let set = &mut *lock(&self.sets[workspace.index(SETS)]);
        // Most are far below the limit, which takes no clock to tell.
        let usage = set.iter_mut().find(|it| it.workspace == workspace);
        let usage = usage.filter(|usage| usage.total() >= self.limit)?;
        let now = self.millis();
        usage.advance(now / self.period_millis);
        let wait = Duration::from_millis(self.period_millis - now % self.period_millis);
        (usage.total() >= self.limit).then_some(wait)
    }

    pub(crate) fn add(&self, workspace: WorkspaceTag, bytes: usize) {
        let period = self.millis() / self.period_millis;
        let set = &mut *lock(&self.sets[workspace.index(SETS)]);
        let index = set.iter().position(|it| it.workspace == workspace).unwrap_or_else(|| {
            if set.len() == WORKSPACES_PER_SET {
                set.iter_mut().for_each(|usage| usage.advance(period));
                let lightest = (0..set.len()).min_by_key(|index| set[*index].total());
                set.swap_remove(lightest.unwrap_or(0));
            }
            set.push(Usage { workspace, period, bytes: [0; PERIODS] });
            set.len() - 1
        });
        set[index].advance(period);
        set[index].bytes[PERIODS - 1] += bytes as u64;
    }

    fn millis(&self) -> u64 {
        self.start.elapsed().as_millis() as u64
    }
}

impl Usage {
    fn total(&self) -> u64 {
        self.bytes.iter().sum()
    }

    /// Forgets the periods that are a TTL old by now.
    fn advance(&mut self, period: u64) {
        if period > self.period {
            let passed = (period - self.period).min(PERIODS as u64) as usize;
            self.bytes[..passed].fill(0);
            self.bytes.rotate_left(passed);
            self.period = period;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_million_workspaces_neither_grow_the_table_nor_hide_a_heavy_one() {
        let shares = Shares::new(10_000, Duration::from_secs(80));
        let heavy = WorkspaceTag::of(b"heavy");
        shares.add(heavy, 10_000);
        for number in 0..1_000_000_u32 {
            let workspace = WorkspaceTag::of(&number.to_be_bytes());
            shares.add(workspace, 9_999);
            assert_eq!(shares.wait_for_room(workspace), None);
        }
        assert!(shares.sets.iter().all(|set| lock(set).capacity() <= WORKSPACES_PER_SET));
        assert_eq!(shares.wait_for_room(heavy), Some(Duration::from_secs(10)));
    }
}
