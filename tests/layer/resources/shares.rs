//! A workspace's share of the store.

use std::time::Duration;

use axum::extract::Request;
use http::{HeaderName, StatusCode};
use serde_json::json;
use tokio::time::advance;
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyLayerBuilder, MemoryStore, Profile, RejectionKind,
    RunError, Runner, StepError, Workspace,
};

use crate::support::{shop::*, *};

const TTL: Duration = Duration::from_secs(800);

fn sharing() -> IdempotencyLayerBuilder<ModelStore> {
    let workspace = Workspace::header(HeaderName::from_static("tenant"));
    IdempotencyLayer::builder(ModelStore::default(), workspace).ttl(TTL).max_workspace_bytes(10_000)
}

fn from(tenant: &str, key: impl ToString) -> Request {
    request("POST /", &[("tenant", tenant), ("idempotency-key", &key.to_string())], "")
}

/// How many new keys a workspace gets before its first 429.
async fn room(app: &App, tenant: &str) -> usize {
    for count in 0..1000 {
        if app.send(from(tenant, fastrand::u64(..))).await.status == 429 {
            return count;
        }
    }
    usize::MAX
}

#[tokio::test(start_paused = true)]
async fn only_a_full_workspaces_new_keys_are_refused_and_only_for_a_ttl() {
    let app = App::new(sharing().build().unwrap(), async |_, _| "x".repeat(4000));
    app.send(from("greedy", "first")).await;
    advance(TTL / 2).await;
    assert_eq!(room(&app, "greedy").await, 2);
    let refused = app.send(from("greedy", "late")).await;
    assert_eq!(refused.is("429 workspace_full").header("retry-after"), Some("60"));
    assert!(refused.should_retry() && app.send(from("greedy", "first")).await.is_replay());
    assert_eq!((room(&app, "quiet").await, app.runs()), (3, 6));

    advance(TTL / 2 - 5 * SECOND).await;
    assert_eq!(app.send(from("greedy", "late")).await.header("retry-after"), Some("5"));
    advance(5 * SECOND).await;
    let served = app.send(from("greedy", "late")).await;
    assert_eq!(
        (served.status.as_u16(), served.is_replay(), room(&app, "greedy").await),
        (200, false, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn overhead_and_steps_count_and_a_key_that_is_freed_does_not() {
    let empty = App::new(sharing().build().unwrap(), async |_, _| ());
    assert!((30..=40).contains(&room(&empty, "acme").await));
    let freed = App::new(sharing().build().unwrap(), async |_, _| StatusCode::BAD_REQUEST);
    assert_eq!(room(&freed, "acme").await, usize::MAX);

    let (half_done, calls) =
        shop(sharing().build().unwrap(), async |_, attempt: Attempt, calls: Calls| {
            attempt.step("large", async |_| Ok("x".repeat(6000))).await?;
            attempt.step("pay", |_| calls.fail_if(!attempt.is_takeover(), "pay")).await
        });
    half_done.send(from("acme", "k")).await.is("502 ");
    assert_eq!(room(&half_done, "acme").await, 1);
    half_done.send(from("acme", "k")).await.is("200 pay#3");
    calls.are("pay pay pay");
}

#[tokio::test(start_paused = true)]
async fn the_rejection_has_every_form() {
    for (profile, pointer, code) in [
        (Profile::ietf(), "/code", "workspace_full"),
        (Profile::stripe(), "/error/code", "rate_limit"),
    ] {
        let layer = sharing().profile(profile).build().unwrap();
        let app = App::new(layer.clone(), async |_, _| "x".repeat(10_000));
        app.send(from("acme", "\"a\"")).await;
        let refused = app.send(from("acme", "\"b\"")).await;
        assert_eq!(
            (refused.status.as_u16(), refused.json().pointer(pointer)),
            (429, Some(&json!(code)))
        );

        let mut call = from("acme", "\"c\"");
        call.headers_mut().insert("content-type", "application/grpc".parse().unwrap());
        let refused = app.send(call).await;
        let fields = ["grpc-status", "grpc-retry-pushback-ms"].map(|name| refused.header(name));
        assert_eq!(fields, [Some("8"), Some("60000")]);
    }
    let describes_429 = |layer: IdempotencyLayer<ModelStore>| {
        let mut document =
            json!({ "openapi": "3.1.0", "paths": { "/": { "post": { "responses": {} } } } });
        layer.add_to_openapi(&mut document).unwrap();
        document["paths"]["/"]["post"]["responses"].get("429").is_some()
    };
    assert!(
        describes_429(sharing().build().unwrap()) && !describes_429(layer(ModelStore::default()))
    );
    assert_eq!(
        sharing().max_workspace_bytes(0).build().unwrap_err().setting(),
        "max_workspace_bytes"
    );
}

#[tokio::test(start_paused = true)]
async fn a_job_is_redelivered_and_its_rejection_is_never_saved() {
    let runner =
        Runner::builder(MemoryStore::new()).ttl(TTL).max_workspace_bytes(100).build().unwrap();
    let job = |_| async { Ok::<_, ()>(()) };
    runner.run("acme", "first", "", job).await.unwrap();
    let error = runner.run("acme", "second", "", job).await.unwrap_err();
    assert!(error.should_redeliver());
    assert!(matches!(error, RunError::Rejected(why) if why.kind() == RejectionKind::WorkspaceFull));

    let app = App::new(builder().profile(Profile::stripe()).build().unwrap(), move |_, _| {
        let runner = runner.clone();
        async move {
            runner.run("acme", "second", "", job).await.map_err(|error| match error {
                RunError::Rejected(why) => StepError::Rejected(why),
                _ => StepError::Failed(BROKEN),
            })
        }
    });
    assert_eq!(app.send(post("k")).await.status, 429);
    advance(TTL).await;
    app.send(post("k")).await.is("200 ");
}

#[cfg(feature = "client")]
#[tokio::test(start_paused = true)]
async fn the_client_waits_for_room() {
    use tower::{Layer, ServiceExt};

    let app = App::new(sharing().ttl(2 * SECOND).build().unwrap(), async |_, _| "x".repeat(10_000));
    app.send(from("acme", "first")).await;
    let client = tower_idempotency::client::RetryLayer::new().layer(app.router.clone());
    let call = http::Request::post("/").header("tenant", "acme").body(String::new()).unwrap();
    assert_eq!((client.oneshot(call).await.unwrap().status().as_u16(), app.runs()), (200, 2));
}

#[tokio::test(start_paused = true)]
async fn each_tenant_of_one_credential_has_its_own_share() {
    let workspace = Workspace::single().per_header(HeaderName::from_static("tenant"));
    let layer =
        IdempotencyLayer::builder(ModelStore::default(), workspace).max_workspace_bytes(10_000);
    let app = App::new(layer.build().unwrap(), async |_, _| "x".repeat(4000));
    assert_eq!((room(&app, "greedy").await, room(&app, "quiet").await), (3, 3));
}
