//! When requests arrive, and how long the store takes over each call. Times count from the start.

use std::{ops::Range, time::Duration};

use fastrand::Rng;
use tokio::time::Instant;

use crate::{
    support::{Call, DAY, Fault, SECOND},
    world::millis,
};

#[derive(Clone, Debug)]
pub(super) struct Timeline {
    between_requests: Duration,
    round_trip: Duration,
    /// The process stands still, and then reads all that has arrived.
    pause: Range<Duration>,
    /// The store stands still, but for less than the store timeout.
    slow_commit: Range<Duration>,
    pub(super) stall: Option<Range<Duration>>,
    kind: Stall,
    end: Duration,
}

#[derive(Clone, Copy, Debug)]
enum Stall {
    /// Calls wait until it is over.
    Frozen,
    /// Calls are never answered, as on a dead connection.
    Lost,
    Refusing,
    /// Claims apply and are not answered, and other calls are.
    Readable,
}

impl Timeline {
    pub(super) fn draw(random: &mut Rng) -> Self {
        let mut end = SECOND / 2;
        // The time after each mishap lets its backlog drain.
        let mut next = |length: Duration, rest: Duration| {
            let start = end;
            end += length + rest;
            start..start + length
        };
        let [pause, slow_commit] = [2, 3].map(|longest| {
            let length = millis(random, longest * SECOND);
            next(length, length / 2 + SECOND / 4)
        });
        let stall = (random.u8(..3) > 0)
            .then(|| next(6 * SECOND + millis(random, 14 * SECOND), 2 * SECOND));
        // Only a few histories are busy enough to leave thousands of claims unanswered.
        let rate = if random.u8(..6) == 0 { 500 } else { random.u32(30..120) };
        Self {
            between_requests: SECOND / rate,
            round_trip: millis(random, SECOND / 25),
            pause,
            slow_commit,
            stall,
            kind: random
                .choice([Stall::Frozen, Stall::Lost, Stall::Refusing, Stall::Readable])
                .unwrap(),
            end,
        }
    }

    pub(super) fn arrivals(&self) -> impl Iterator<Item = Duration> {
        let times = (0..).map(|count| self.between_requests * count);
        times.take_while(|time| *time < self.end).map(|time| after(&self.pause, time))
    }

    /// The store takes one call at a time, and a request makes two at most.
    pub(super) fn faults(&self, start: Instant) -> impl FnMut(Call) -> Option<Fault> + use<> {
        let (this, mut free_at) = (self.clone(), Duration::ZERO);
        move |call| {
            let now = start.elapsed();
            match (this.stall.as_ref().filter(|stall| stall.contains(&now)), this.kind) {
                (Some(stall), Stall::Frozen) => return Some(Fault::Delay(stall.end - now)),
                (Some(_), Stall::Lost) => return Some(Fault::Delay(DAY)),
                (Some(_), Stall::Refusing) => return Some(Fault::DOWN),
                (Some(_), Stall::Readable) if call == Call::Claim => return Some(Fault::LoseReply),
                _ => {}
            }
            free_at = after(&this.slow_commit, free_at.max(now)) + this.between_requests / 6;
            Some(Fault::Delay(after(&this.pause, free_at + this.round_trip) - now))
        }
    }
}

/// Moves a time that falls in `standstill` to its end.
fn after(standstill: &Range<Duration>, time: Duration) -> Duration {
    if standstill.contains(&time) { standstill.end } else { time }
}
