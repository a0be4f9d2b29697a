use std::time::{Instant, SystemTime};

/// The system's time, moved on by as much as a test has advanced tokio's clock.
pub(crate) fn now() -> SystemTime {
    let ahead = tokio::time::Instant::now().into_std().saturating_duration_since(Instant::now());
    SystemTime::now() + ahead
}
