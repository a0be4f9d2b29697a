//! What a retry gets once an operator has resolved its record.

use std::sync::{Arc, Mutex};

use axum::extract::Request;
use http::{HeaderMap, Response, StatusCode};
use tokio::time::sleep;
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, MemoryStore, OnFailure, OnLapse, Runner,
    Workspace,
    admin::{Admin, AdminError, Contents, Finding},
    store::{RecordId, RecordInfo, StoreErrorKind},
};

use crate::support::*;

/// A checkout whose first SMS is sent and never answered.
struct Shop<St> {
    app: App,
    store: St,
    admin: Admin<St>,
    effects: Arc<Mutex<Vec<&'static str>>>,
}

impl<St: IdempotencyStore + Clone> Shop<St> {
    async fn stuck(store: St, on_lapse: OnLapse) -> Self {
        let effects = Arc::<Mutex<Vec<_>>>::default();
        let layer =
            IdempotencyLayer::builder(store.clone(), Workspace::single()).on_lapse(on_lapse);
        let noted = effects.clone();
        let app = App::new(layer.build().unwrap(), move |run, request: Request| {
            let (attempt, noted) = (request.extensions().get::<Attempt>().cloned(), noted.clone());
            async move {
                let (attempt, note) = (attempt.unwrap(), |it| noted.lock().unwrap().push(it));
                let charge = async |_| {
                    note("charge");
                    Ok(())
                };
                attempt.step("charge", charge).await?;
                let send = async || {
                    note("sms");
                    if run == 1 { Err(StatusCode::BAD_GATEWAY) } else { Ok("sent".to_owned()) }
                };
                attempt.step_once("sms", send).await
            }
        });
        app.send(post("k")).await.is("502 ");
        app.send(post("k")).await.is("412 outcome_unknown");
        Self { app, admin: Admin::new(store.clone()), store, effects }
    }

    async fn seen(&self) -> RecordInfo {
        seen(&self.store).await
    }

    async fn resolve(&self, finding: Finding) -> Result<(), String> {
        self.admin.resolve(&self.seen().await, finding).await.map_err(|error| error.to_string())
    }

    fn effects(&self) -> String {
        self.effects.lock().unwrap().join(" ")
    }
}

async fn seen(store: &impl IdempotencyStore) -> RecordInfo {
    store.inspect(&RecordId::new("", "k")).await.unwrap().unwrap()
}

#[tokio::test]
async fn the_retry_gets_what_the_operator_found() {
    let created = Response::builder().status(201).header("content-length", 99).body("by hand");
    for (finding, retry, effects) in [
        (Finding::step_value("sms", "found"), "200 found", "charge sms"),
        (Finding::step_no_effect("sms"), "200 sent", "charge sms sms"),
        (Finding::response(created.unwrap()), "201 by hand (replay)", "charge sms"),
    ] {
        let shop = Shop::stuck(MemoryStore::new(), OnLapse::TakeOver).await;
        shop.resolve(finding).await.unwrap();
        let reply = shop.app.send(post("k")).await;
        assert_ne!(reply.is(retry).header("content-length"), Some("99"));
        assert_eq!(shop.effects(), effects);
    }
}

#[tokio::test]
async fn without_takeovers_only_a_response_settles_a_record() {
    let shop = Shop::stuck(MemoryStore::new(), OnLapse::Reject).await;
    shop.resolve(Finding::step_value("sms", "found")).await.unwrap();
    shop.app.send(post("k")).await.is("412 outcome_unknown");

    let declined = Response::builder().status(402).body("declined").unwrap();
    let trailers = HeaderMap::from_iter([("x-end".parse().unwrap(), "1".parse().unwrap())]);
    shop.resolve(Finding::response_with_trailers(declined, trailers.clone())).await.unwrap();
    let reply = shop.app.send(post("k")).await;
    assert_eq!(reply.is("402 declined (replay)").header("x-should-retry"), Some("false"));
    assert_eq!((reply.trailers, shop.app.runs()), (Some(trailers), 1));
}

#[tokio::test]
async fn a_finding_that_does_not_fit_changes_nothing() {
    let shop = Shop::stuck(MemoryStore::new(), OnLapse::TakeOver).await;
    let before = shop.seen().await;
    let no_json = std::collections::BTreeMap::from([((1, 2), 3)]);
    let early = Response::builder().status(103).body("").unwrap();
    for (finding, reason) in [
        (Finding::no_effect(), "the step to resolve is \"sms\""),
        (Finding::step_no_effect("charge"), "is \"sms\", not \"charge\""),
        (Finding::step_value("smss", &1), "is \"sms\", not \"smss\""),
        (Finding::step_value("sms", &no_json), "JSON"),
        (Finding::step_value("sms", &"x".repeat(1 << 20)), "1048576 bytes"),
        (Finding::response(early), "below 200"),
    ] {
        let error = shop.resolve(finding).await.unwrap_err();
        assert!(error.contains(reason), "{error}");
    }
    assert_eq!(shop.seen().await.record(), before.record());

    shop.resolve(Finding::step_no_effect("sms")).await.unwrap();
    assert!(shop.resolve(Finding::no_effect()).await.unwrap_err().contains("none is in doubt"));
    for finding in [Finding::step_no_effect("charge"), Finding::step_value("charge", &1)] {
        assert!(shop.resolve(finding).await.unwrap_err().contains("has succeeded"));
    }
    shop.app.send(post("k")).await.is("200 sent");
    assert!(shop.resolve(Finding::no_effect()).await.unwrap_err().contains("finished"));
}

#[tokio::test]
async fn a_value_of_the_wrong_type_can_be_corrected() {
    let shop = Shop::stuck(MemoryStore::new(), OnLapse::TakeOver).await;
    shop.resolve(Finding::step_value("sms", &123)).await.unwrap();
    shop.app.send(post("k")).await.is("500 step_invalid");
    shop.resolve(Finding::step_value("sms", "123")).await.unwrap();
    shop.app.send(post("k")).await.is("200 123");
    assert_eq!(shop.effects(), "charge sms");
}

#[tokio::test]
async fn a_record_that_a_retry_has_touched_is_left_alone() {
    let shop = Shop::stuck(MemoryStore::new(), OnLapse::TakeOver).await;
    let before = shop.seen().await;
    shop.app.send(post("k")).await.is("412 outcome_unknown");
    let resolved = shop.admin.resolve(&before, Finding::step_no_effect("sms")).await;
    assert!(matches!(resolved, Err(AdminError::Changed)));
    assert!(matches!(shop.admin.forget(&before).await, Err(AdminError::Changed)));

    // The same write, sent twice, is no conflict.
    let seen = shop.seen().await;
    for _ in 0..2 {
        shop.admin.resolve(&seen, Finding::step_value("sms", "found")).await.unwrap();
    }
    let other = shop.admin.resolve(&seen, Finding::step_no_effect("sms")).await;
    assert!(matches!(other, Err(AdminError::Changed)));
    shop.app.send(post("k")).await.is("200 found");
}

#[tokio::test(start_paused = true)]
async fn a_live_claim_is_never_touched_and_a_paused_owner_stores_nothing() {
    let (store, response) = (ModelStore::default(), || Finding::response(Response::new("by hand")));
    let (link, admin) = (Faulty::new(store.clone()), Admin::new(store.clone()));
    let (app, gate) = App::gated(layer(link.clone()));
    let first = app.start(post("k")).await;
    let running = seen(&store).await;
    assert!(matches!(admin.resolve(&running, response()).await, Err(AdminError::Running)));
    assert!(matches!(admin.forget(&running).await, Err(AdminError::Running)));

    link.cut();
    sleep(31 * SECOND).await;
    let lapsed = seen(&store).await;
    link.mend();
    sleep(10 * SECOND).await;
    assert!(matches!(admin.resolve(&lapsed, response()).await, Err(AdminError::Changed)));

    link.cut();
    sleep(31 * SECOND).await;
    admin.resolve(&lapsed, response()).await.unwrap();
    link.mend();
    gate.open();
    first.await.unwrap().is("200 run 1");
    app.send(post("k")).await.is("200 by hand (replay)");
}

#[tokio::test(start_paused = true)]
async fn a_resolved_record_lasts_its_ttl_and_is_then_freed() {
    let shop = Shop::stuck(MemoryStore::new(), OnLapse::TakeOver).await;
    sleep(DAY - SECOND).await;
    let admin = shop.admin.clone().ttl(2 * DAY);
    admin.resolve(&shop.seen().await, Finding::response(Response::new("by hand"))).await.unwrap();
    sleep(2 * DAY - SECOND).await;
    shop.app.send(post("k")).await.is("200 by hand (replay)");
    sleep(20 * SECOND).await;
    assert_eq!((shop.store.len(), shop.store.used_bytes()), (0, 0));
}

#[tokio::test]
async fn a_key_without_an_effect_or_a_forgotten_one_runs_as_new() {
    let layer = builder().on_failure(OnFailure::Lapse).on_lapse(OnLapse::Reject).build().unwrap();
    let (store, admin) = (layer.store().clone(), Admin::new(layer.store().clone()));
    let app = App::new(layer, async |run, _| {
        (if run == 1 { StatusCode::BAD_GATEWAY } else { StatusCode::OK }, format!("run {run}"))
    });
    app.send(post("k")).await.is("502 run 1");
    admin.resolve(&seen(&store).await, Finding::no_effect()).await.unwrap();
    app.send(post("k")).await.is("200 run 2");

    let second = seen(&store).await;
    let Contents::Response { response, .. } = admin.read(&second).unwrap() else { panic!() };
    assert_eq!(response.body(), "run 2");
    assert!(admin.replace(&second, Finding::no_effect()).await.is_err());
    admin.replace(&second, Finding::response(Response::new("corrected"))).await.unwrap();
    app.send(post("k")).await.is("200 corrected (replay)");
    admin.forget(&seen(&store).await).await.unwrap();
    app.send(post("k")).await.is("200 run 3");
    assert!(matches!(admin.forget(&second).await, Err(AdminError::Changed)));
}

#[tokio::test]
async fn a_job_is_resolved_with_its_result_as_json() {
    let runner = Runner::builder(MemoryStore::new()).on_failure(OnFailure::Lapse).build().unwrap();
    let run = || runner.run("jobs", "k", "", async |_| Err::<u32, _>("lost"));
    run().await.unwrap_err();
    let seen = runner.store().inspect(&runner.record_id("jobs", "k")).await.unwrap().unwrap();
    let admin = Admin::new(runner.store().clone());
    let refused = admin.resolve(&seen, Finding::response(Response::new("seven"))).await;
    assert!(refused.unwrap_err().to_string().contains("JSON"));
    admin.resolve(&seen, Finding::response(Response::new("7"))).await.unwrap();
    assert_eq!(run().await.unwrap(), 7);
}

#[tokio::test(start_paused = true)]
async fn a_check_leaves_nothing_and_fails_on_a_store_that_is_full_down_or_hung() {
    let store = MemoryStore::with_max_bytes(4000);
    assert!(store.check().await.unwrap().warnings()[0].contains("restart"));
    assert!(store.is_empty());
    let app = App::counting(layer(store.clone()));
    while app.send(post(&app.runs().to_string())).await.status == 200 {}
    assert_eq!(store.check().await.unwrap_err().kind(), StoreErrorKind::Full);

    // This one has only the trait's defaults.
    let link = Faulty::new(ModelStore::default());
    assert!(link.check().await.unwrap().warnings().is_empty());
    assert!(link.unfinished(None, 1).await.unwrap_err().to_string().contains("cannot list"));
    for fault in [Fault::DOWN, Fault::LoseReply] {
        link.once(Call::Complete, fault);
        assert_eq!(link.check().await.unwrap_err().kind(), StoreErrorKind::Unavailable);
    }
}
