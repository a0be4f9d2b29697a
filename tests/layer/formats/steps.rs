//! Pins the steps of `docs/format.md`. The values were worked out from that page, apart from this
//! code. If one changes, a retry no longer resumes after a deploy: add a version instead.

use http::{HeaderName, StatusCode};
use tower_idempotency::{Attempt, IdempotencyLayer, IdempotencyStore, MemoryStore, Workspace};

use crate::support::{shop::*, *};

const KEY: &str = "a4398178-822a-8ce4-83a7-e5ffbf576d93";

#[tokio::test]
async fn a_steps_key_and_each_kind_of_step() {
    for (is_started, last) in [(true, &b"\x00\x03sms"[..]), (false, b"\x02\x03sms")] {
        let workspace = Workspace::header(HeaderName::from_static("tenant"));
        let layer = IdempotencyLayer::new(MemoryStore::new(), workspace);
        let (app, _) = shop(layer.clone(), move |_, attempt: Attempt, _| async move {
            attempt.step("charge", async |key| Ok::<_, StatusCode>(key)).await?;
            attempt.step("é", async |_| Ok(("x".repeat(200), 1))).await?;
            let sms = async || if is_started { Err(BROKEN) } else { Ok(f64::NAN) };
            attempt.step_once("sms", sms).await.map(drop)
        });
        let headers = [
            ("idempotency-key", "order-1"),
            ("tenant", "acme"),
            ("content-type", "application/json"),
        ];
        app.send(request("POST /v1/x?a=1", &headers, r#"{"b":[1,"x"],"a":null}"#)).await;

        let id = "7ed386aad4a2c14b94c597569d248935".parse().unwrap();
        let record = layer.store().lookup(&id).await.unwrap().unwrap();
        let charge = [b"\x01\x06charge\x26\"", KEY.as_bytes(), b"\""].concat();
        let long = [&b"\x01\x02\xc3\xa9\xce\x01[\""[..], &[b'x'; 200], b"\",1]"].concat();
        assert_eq!(
            record.steps().unwrap().as_bytes(),
            [&b"\x01"[..], &charge, &long, last].concat()
        );
    }
}
