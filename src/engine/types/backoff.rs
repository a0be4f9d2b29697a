use std::time::Duration;

const FIRST: Duration = Duration::from_millis(10);

/// Pauses that double up to a ceiling, jittered so that those who wait do not move in step.
pub(crate) struct Backoff {
    next: Duration,
    ceiling: Duration,
}

impl Backoff {
    pub(crate) fn up_to(ceiling: Duration) -> Self {
        Self { next: ceiling.min(FIRST), ceiling }
    }

    /// For a write that should land well within a lease of the store's return.
    pub(crate) fn for_writes(lease: Duration) -> Self {
        Self::up_to((lease / 4).min(Duration::from_secs(1)))
    }

    pub(crate) fn pause(&mut self) -> Duration {
        let pause = self.next.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.next = self.ceiling.min(self.next * 2);
        pause
    }

    pub(crate) fn reset(&mut self) {
        *self = Self::up_to(self.ceiling);
    }
}
