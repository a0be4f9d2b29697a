//! A tracked record, beside the releases from before tracking.

use std::time::Duration;

use tower_idempotency::{
    BoxStore, IdempotencyStore,
    store::{Claim, RecordId},
};

use super::{Code, Mix, start};
use crate::{
    harness::{claim, sms},
    support::*,
    tracking::{assert_expires_in, tracked},
};

const TO: &str = "+15005550006";
const TTL: Duration = Duration::from_millis(1);

pub(super) async fn a_release_never_runs_a_tracked_record_as_new(mix: Mix) {
    let [first, second] =
        [mix.first, mix.second].map(|code| start(&mut mix.command(code, "messages")));
    let (release, today, commit) = match (mix.first, mix.second) {
        (Code::Release(commit), _) => (first, second, commit),
        (_, Code::Release(commit)) => (second, first, commit),
        _ => unreachable!("one of the two is a release"),
    };
    let store = BoxStore::connect(&mix.url).await.unwrap();
    today.send(sms("model", TO)).await;
    let model = store.lookup(&RecordId::new("acme", "model")).await.unwrap().unwrap();
    let claim = Claim::new(RecordId::new("acme", "k"), *model.fingerprint(), *claim("").owner());
    let claim = tracked(claim.with_ttl(TTL).with_lease(DAY));
    store.claim(&claim).await.unwrap();
    tokio::time::sleep(20 * TTL).await;

    // Neither release can read a tracked row of SQLite. The first reads no steps on PostgreSQL, and cannot
    // read a value that has any on Redis.
    let (running, lapsed) = match (commit, mix.url.split_once(':').unwrap().0) {
        (_, "sqlite") | ("fb61b1c", "redis") => (503, 503),
        ("fb61b1c", _) => (409, 202),
        _ => (409, 503),
    };
    assert_eq!(release.send(sms("k", TO)).await.status, running);
    assert!(store.abandon(&claim).await.unwrap().applied());
    assert_eq!(release.send(sms("k", TO)).await.status, lapsed);
    if lapsed == 202 {
        return assert_eq!(release.runs(), [format!("{TO} (attempt 2)")]);
    }

    let seen = store.inspect(claim.id()).await.unwrap().unwrap();
    assert_eq!(seen.record().steps(), claim.label());
    assert_expires_in(&seen, MONTH);
    let done = settled(|| today.send(sms("k", TO))).await;
    settled(|| release.send(sms("k", TO))).await.is(&format!("202 {} (replay)", done.text()));
    assert_eq!(release.runs(), [""; 0]);
}
