//! Pins the label and a named job's id, as in `docs/format.md`. The values were worked out apart from
//! this code. If one changes, a deploy loses track of unfinished work: add a version instead.

use std::time::UNIX_EPOCH;

use tower_idempotency::{Attempt, MemoryStore, Runner, admin::Admin};

use crate::support::{MONTH, shop::unfinished};

#[tokio::test]
async fn a_tracked_jobs_id_fingerprint_and_label() {
    let store = MemoryStore::new();
    let runner = Runner::builder(store.clone()).track_unfinished(MONTH).build().unwrap();
    let job = async |attempt: Attempt| attempt.step_once("sms", async || Err::<(), _>(())).await;
    runner.job("send-receipt").run("acme", "order-1", "42", job).await.unwrap_err();

    let seen = unfinished(&store).await;
    assert_eq!(seen.id().to_string(), "afc8227bd86c46a856aae23619052a63");
    let fingerprint = "4d7b3ef7300acf70b3df34e3ada6ddf15beaafe600424bc066a090e570d046a3";
    assert_eq!(hex::encode(seen.record().fingerprint().as_bytes()), fingerprint);

    let started_at = Admin::new(store).label(&seen).unwrap().unwrap().started_at();
    let started_at = started_at.duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    let expected = [
        &b"\x01\x04\x04acme\x07order-1\x0csend-receipt"[..],
        &started_at.to_be_bytes(),
        b"\0\0\0\0\x9a\x7e\xc8\x00",
        b"\0\0\0\0\x05\x26\x5c\x00",
        b"\x00\x03sms",
    ];
    assert_eq!(seen.record().steps().unwrap().as_bytes(), expected.concat());
}
