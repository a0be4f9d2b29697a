use std::sync::{Arc, Mutex};

use axum::{
    extract::Request,
    middleware::{Next, from_fn},
    response::IntoResponse,
};
use http::{HeaderName, StatusCode};
use tower_idempotency::{IdempotencyLayer, MemoryStore, Workspace};

use crate::support::*;

fn app(workspace: Workspace) -> App {
    App::counting(IdempotencyLayer::new(MemoryStore::new(), workspace))
}

fn keyed(headers: &[(&str, &str)]) -> Request {
    request("POST /", &[&[("idempotency-key", "k")], headers].concat(), "payload")
}

fn tenant_header() -> Workspace {
    Workspace::header(HeaderName::from_static("tenant"))
}

#[tokio::test]
async fn two_callers_never_share_a_response() {
    let by_closure = Workspace::from_fn(|head| head.headers.get("tenant").cloned());
    for (workspace, header) in [
        (Workspace::credentials(), "authorization"),
        (Workspace::credentials(), "x-api-key"),
        (tenant_header(), "tenant"),
        (by_closure, "tenant"),
    ] {
        let app = app(workspace);
        for suffix in ["", " (replay)"] {
            app.send(keyed(&[(header, "a")])).await.is(&format!("200 run 1{suffix}"));
            app.send(keyed(&[(header, "b")])).await.is(&format!("200 run 2{suffix}"));
        }
        app.send(keyed(&[])).await.is("400 workspace_missing");
        app.send(keyed(&[(header, "")])).await.is("400 workspace_missing");
        app.send(request("POST /", &[], "")).await.is("200 run 3");
    }
}

#[tokio::test]
async fn credentials_do_not_run_together() {
    let app = app(Workspace::credentials());
    let callers = [
        &[("authorization", "ab")][..],
        &[("x-api-key", "ab")],
        &[("authorization", "a"), ("x-api-key", "b")],
        &[("authorization", "a"), ("authorization", "b")],
    ];
    for (headers, run) in callers.into_iter().zip(1..) {
        app.send(keyed(headers)).await.is(&format!("200 run {run}"));
    }
}

#[tokio::test]
async fn a_caller_cannot_put_a_workspace_beside_the_gateways() {
    let app = app(tenant_header());
    app.send(keyed(&[("tenant", "victim")])).await.is("200 run 1");
    app.send(keyed(&[("tenant", "victim"), ("tenant", "own")])).await.is("400 workspace_missing");
}

#[tokio::test]
async fn a_rotated_token_replays_and_a_revoked_one_does_not() {
    let valid = Arc::new(Mutex::new("old"));
    let accepted = valid.clone();
    let authenticate = move |mut request: Request, next: Next| {
        let is_valid = request.headers()["authorization"] == *accepted.lock().unwrap();
        async move {
            if !is_valid {
                return (StatusCode::UNAUTHORIZED, "revoked").into_response();
            }
            request.extensions_mut().insert("account-1".to_owned());
            next.run(request).await
        }
    };
    let app = app(Workspace::extension::<String>()).map(|app| app.layer(from_fn(authenticate)));

    app.send(keyed(&[("authorization", "old")])).await.is("200 run 1");
    *valid.lock().unwrap() = "new";
    app.send(keyed(&[("authorization", "new")])).await.is("200 run 1 (replay)");
    app.send(keyed(&[("authorization", "old")])).await.is("401 revoked");
}
