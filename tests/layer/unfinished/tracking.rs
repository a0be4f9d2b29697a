//! Unfinished records that are kept for longer, and say whose they are.

use std::time::{Duration, SystemTime};

use axum::Router;
use http::{HeaderName, header::AUTHORIZATION};
use tokio::time::{advance, sleep};
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, MemoryStore, Runner, Workspace,
    admin::{Admin, Finding},
};

use crate::support::{shop::*, *};

#[tokio::test(start_paused = true)]
async fn a_retry_resumes_long_after_the_ttl_and_then_has_one_ttl_to_collect() {
    let by_route = builder().route("/", |route| route.track_unfinished(MONTH));
    for (builder, retry) in [
        (builder(), "200 charge#2 sms#2"),
        (builder().track_unfinished(MONTH), "200 charge#1 sms#1"),
        (by_route, "200 charge#1 sms#1"),
    ] {
        let (app, _) = shop(builder.build().unwrap(), checkout_that_fails_once);
        app.send(post("k")).await.is("502 ");
        advance(29 * DAY).await;
        app.send(post("k")).await.is(retry);
        advance(DAY - SECOND).await;
        assert!(app.send(post("k")).await.is_replay());
        sleep(2 * SECOND).await;
        assert!(!app.send(post("k")).await.is_replay());
    }
}

#[tokio::test(start_paused = true)]
async fn an_instance_without_the_setting_keeps_a_record_tracked() {
    let store = MemoryStore::new();
    let on = || IdempotencyLayer::builder(store.clone(), Workspace::named("acme"));
    let (tracking, _) =
        shop(on().track_unfinished(MONTH).build().unwrap(), async |_, attempt: Attempt, _| {
            attempt.mark_effect();
            BROKEN
        });
    tracking.send(post("k")).await.is("502 ");
    advance(20 * DAY).await;
    let (plain, _) = shop(on().build().unwrap(), checkout_that_fails_once);
    plain.send(post("k")).await.is("502 ");
    advance(20 * DAY).await;
    let label = Admin::new(store.clone()).label(&unfinished(&store).await).unwrap().unwrap();
    assert_eq!(label.workspace(), Some("acme"));
    plain.send(post("k")).await.is("200 charge#1 sms#1");
}

#[tokio::test]
async fn a_label_is_there_from_the_claim_until_the_response() {
    let layer = builder().track_unfinished(MONTH).build().unwrap();
    let (admin, before) = (Admin::new(layer.store().clone()), SystemTime::now() - SECOND);
    let (app, gate) = App::gated(layer.clone());
    let app = app.map(|router| Router::new().nest_service("/v1", router));
    let call =
        app.start(request("POST /v1/orders?token=secret", &[("idempotency-key", "k")], "")).await;

    let seen = unfinished(layer.store()).await;
    let label = admin.label(&seen).unwrap().unwrap();
    assert_eq!(
        (label.workspace(), label.key(), label.operation()),
        (None, Some("k"), "POST /v1/orders")
    );
    assert!((before..=SystemTime::now()).contains(&label.started_at()));
    assert!(!format!("{label:?}").contains("orders"));

    gate.open();
    call.await.unwrap().is("200 run 1");
    let finished = layer.store().inspect(seen.id()).await.unwrap().unwrap();
    assert_eq!(admin.label(&finished).unwrap(), None);
}

#[tokio::test]
async fn a_label_names_a_workspace_but_never_a_credential_or_a_tenant_header() {
    let tenant = HeaderName::from_static("tenant");
    let token =
        |head: &http::request::Parts| Some(head.headers[AUTHORIZATION].as_bytes()[7..].to_vec());
    for (workspace, shown) in [
        (Workspace::header(tenant.clone()), Some("north")),
        (Workspace::named("acme").per_header(tenant).per_host(), Some("acme")),
        (Workspace::from_fn(|_| Some("42")), Some("42")),
        (Workspace::extractor((), |_: http::Method| 7_u32), Some("7")),
        (Workspace::from_fn(|_| Some([0xff])), None),
        (Workspace::credentials(), None),
        (Workspace::header(AUTHORIZATION), None),
        (Workspace::from_fn(token), None),
        (Workspace::from_fn(|_| Some("YSBzZXNzaW9uIHRva2Vu+w==")), None),
        (Workspace::extractor((), |_: http::Method| "hunter2".to_owned()), None),
        (Workspace::from_fn(|_| Some("hunter")), Some("hunter")),
    ] {
        let store = MemoryStore::new();
        let layer =
            IdempotencyLayer::builder(store.clone(), workspace.clone()).track_unfinished(MONTH);
        let headers = [
            ("idempotency-key", "k"),
            ("authorization", "Bearer hunter2"),
            ("cookie", "account=42; session=YSBzZXNzaW9uIHRva2Vu+w=="),
            ("tenant", "north"),
            ("host", "a"),
        ];
        let (app, _gate) = App::gated(layer.build().unwrap());
        app.start(request("POST /", &headers, "")).await;
        let label = Admin::new(store.clone()).label(&unfinished(&store).await).unwrap().unwrap();
        assert_eq!(label.workspace(), shown, "{workspace:?}");
    }
}

#[tokio::test]
async fn a_jobs_label_has_its_name_and_long_parts_are_cut() {
    let runner = Runner::builder(MemoryStore::new()).track_unfinished(MONTH).build().unwrap();
    let job = async |attempt: Attempt| attempt.step("charge", async |key| Err::<(), _>(key)).await;
    let long = "é".repeat(1000);
    let error = runner.job("send-receipt").run(&long, &long, "", job).await.unwrap_err();

    let seen = unfinished(runner.store()).await;
    let label = Admin::new(runner.store().clone()).label(&seen).unwrap().unwrap();
    let cut = Some(&long[..2 * 255]);
    assert_eq!((label.workspace(), label.key(), label.operation()), (cut, cut, "send-receipt"));
    assert_eq!(seen.step_key("charge"), error.to_string());
}

#[tokio::test(start_paused = true)]
async fn an_operators_write_keeps_the_label_and_the_layers_times() {
    let layer = builder().ttl(7 * DAY).track_unfinished(MONTH).build().unwrap();
    let (store, admin) = (layer.store().clone(), Admin::new(layer.store().clone()));
    let (app, _) = shop(layer, async |_, attempt: Attempt, calls: Calls| {
        attempt.step_once("sms", || calls.fail_if(true, "sms")).await
    });
    app.send(post("k")).await.is("502 ");
    advance(29 * DAY).await;
    admin.resolve(&unfinished(&store).await, Finding::step_no_effect("sms")).await.unwrap();
    advance(2 * DAY).await;
    let seen = unfinished(&store).await;
    assert_eq!(admin.label(&seen).unwrap().unwrap().key(), Some("k"));

    admin.resolve(&seen, Finding::response(http::Response::new("sent"))).await.unwrap();
    advance(6 * DAY).await;
    app.send(post("k")).await.is("200 sent (replay)");
    advance(2 * DAY).await;
    app.send(post("k")).await.is("502 ");
}

#[tokio::test]
async fn without_the_setting_nothing_is_stored_and_a_store_that_cannot_track_says_so() {
    let layer = builder().build().unwrap();
    let (app, _gate) = App::gated(layer.clone());
    app.start(post("k")).await;
    assert_eq!(unfinished(layer.store()).await.record().steps(), None);

    let on = || IdempotencyLayer::builder(Stepless::default(), Workspace::single());
    for error in [
        on().track_unfinished(MONTH).build().unwrap_err(),
        on().route("/", |route| route.track_unfinished(MONTH)).build().unwrap_err(),
        Runner::builder(Stepless::default()).track_unfinished(MONTH).build().unwrap_err(),
    ] {
        assert!(
            error.setting() == "track_unfinished" && error.to_string().contains("does not track")
        );
    }
    assert_eq!(
        builder().track_unfinished(Duration::ZERO).build().unwrap_err().setting(),
        "track_unfinished"
    );
}

#[cfg(feature = "encryption")]
#[tokio::test]
async fn a_label_is_encrypted_under_the_keyring() {
    let keyring = tower_idempotency::Keyring::new([1; 32]);
    let layer = builder().track_unfinished(MONTH).encrypt(keyring.clone()).build().unwrap();
    let (app, _gate) = App::gated(layer.clone());
    app.start(post("a-telling-key")).await;
    let (seen, admin) = (unfinished(layer.store()).await, Admin::new(layer.store().clone()));
    assert!(
        !String::from_utf8_lossy(seen.record().steps().unwrap().as_bytes()).contains("telling")
    );
    assert!(admin.label(&seen).unwrap_err().to_string().contains("not in the keyring"));
    assert_eq!(admin.encrypt(keyring).label(&seen).unwrap().unwrap().key(), Some("a-telling-key"));
}
