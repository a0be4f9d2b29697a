//! A warning about steps that cannot resume, and a rejection that passes through two places.

use std::convert::Infallible;

use metrics_util::debugging::DebugValue;
use tower_idempotency::{MemoryStore, OnFailure, OnLapse, Profile, RunError, Runner};

use crate::support::{shop::*, *};

#[tokio::test]
async fn steps_that_no_retry_can_resume_get_one_warning_that_names_the_setting() {
    let rejecting = || builder().on_lapse(OnLapse::Reject);
    for (builder, setting) in [
        (builder(), None),
        (rejecting(), Some("OnLapse::Reject")),
        (rejecting().track_unfinished(MONTH), None),
        (rejecting().route("/", |route| route.on_lapse(OnLapse::TakeOver)), None),
        (builder().profile(Profile::stripe()), Some("OnFailure::Replay")),
        (builder().profile(Profile::stripe()).on_failure(OnFailure::Lapse), None),
    ] {
        let telemetry = Telemetry::install(tracing::Level::WARN);
        let (app, _) = shop(builder.build().unwrap(), checkout);
        for key in ["a", "b"] {
            assert_eq!(app.send(post(key)).await.status, 200);
        }
        let log = telemetry.log();
        assert_eq!(log.lines().count(), usize::from(setting.is_some()), "{log}");
        assert!(log.contains(setting.unwrap_or_default()), "{log}");
    }
}

#[tokio::test]
async fn a_jobs_rejection_that_a_handler_returns_is_counted_once() {
    let (telemetry, runner) =
        (Telemetry::install(tracing::Level::WARN), Runner::new(MemoryStore::new()));
    let app = App::new(builder().build().unwrap(), move |_, _| {
        let runner = runner.clone();
        async move {
            match runner.run("jobs", "", "", async |_| Ok::<_, Infallible>(())).await {
                Err(RunError::Rejected(rejection)) => rejection,
                _ => panic!("an empty key was taken"),
            }
        }
    });
    app.send(post("k")).await.is("400 key_invalid");
    let series = telemetry.metrics.snapshot().into_vec().into_iter();
    let counts = series.filter(|(key, ..)| key.key().name() == "idempotency_rejections_total");
    assert_eq!(counts.map(|(.., count)| count).collect::<Vec<_>>(), [DebugValue::Counter(1)]);
}
