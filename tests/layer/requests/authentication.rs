//! Workspaces that come from the application's own extractor, and those that are narrowed.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use axum::extract::{FromRequestParts, Request};
use http::{HeaderName, StatusCode, request::Parts};
use tower_idempotency::{
    IdempotencyLayer, IdempotencyStore, MemoryStore, Workspace, store::RecordId,
};

use crate::support::{Protocol::*, *};

#[derive(Clone)]
struct Tokens(Arc<Mutex<HashMap<&'static str, u64>>>);

struct User(u64);

impl FromRequestParts<Tokens> for User {
    type Rejection = (StatusCode, [(&'static str, &'static str); 1], &'static str);

    async fn from_request_parts(
        head: &mut Parts,
        tokens: &Tokens,
    ) -> Result<Self, Self::Rejection> {
        tokio::task::yield_now().await;
        let token = head.headers.get("authorization").map_or("", |token| token.to_str().unwrap());
        let user = tokens.0.lock().unwrap().get(token).copied().map(Self);
        user.ok_or((StatusCode::UNAUTHORIZED, [("www-authenticate", "Bearer")], "sign in"))
    }
}

fn tokens() -> Tokens {
    Tokens(Arc::new(Mutex::new([("old", 42), ("fresh", 42), ("other", 7)].into())))
}

fn by_user(tokens: &Tokens) -> Workspace {
    Workspace::extractor(tokens.clone(), |user: User| user.0)
}

async fn serve(workspace: Workspace) -> (App, Server) {
    let app = App::counting(IdempotencyLayer::new(MemoryStore::new(), workspace));
    let server = Server::start(&app.router).await;
    (app, server)
}

fn with(headers: &[(&str, &str)]) -> Request {
    request("POST /", &[headers, &[("idempotency-key", "k")]].concat(), "payload")
}

fn from(token: &str) -> Request {
    with(&[("authorization", token)])
}

#[tokio::test]
async fn a_refreshed_token_gets_the_replay_and_a_revoked_one_does_not() {
    for protocol in PROTOCOLS {
        let tokens = tokens();
        let (app, server) = serve(by_user(&tokens)).await;
        server.send(protocol, from("old")).await.is("200 run 1");
        tokens.0.lock().unwrap().remove("old");

        let refusal = server.send(protocol, from("old")).await;
        assert_eq!(refusal.is("401 sign in").header("www-authenticate"), Some("Bearer"));
        server.send(protocol, from("fresh")).await.is("200 run 1 (replay)");
        server.send(protocol, from("other")).await.is("200 run 2");
        assert_eq!(app.runs(), 2);
    }
}

#[tokio::test]
async fn the_extractor_answers_before_the_body_has_come() {
    let (app, server) = serve(by_user(&tokens())).await;
    let (_open, body) = stream();
    server.send(Http2, from("unknown").map(|_| body)).await.is("401 sign in");
    assert_eq!(app.runs(), 0);
}

#[tokio::test]
async fn an_integer_id_is_its_decimal_text() {
    let layer = IdempotencyLayer::new(MemoryStore::new(), by_user(&tokens()));
    App::counting(layer.clone()).send(from("old")).await.is("200 run 1");
    assert!(layer.store().lookup(&RecordId::new("42", "k")).await.unwrap().is_some());
}

#[tokio::test]
async fn clones_of_one_layer_claim_once() {
    let layer = IdempotencyLayer::new(MemoryStore::new(), by_user(&tokens()));
    let app = App::counting(layer.clone()).map(|router| router.layer(layer));
    let server = Server::start(&app.router).await;
    server.send(Http1, from("old")).await.is("200 run 1");
    server.send(Http1, from("fresh")).await.is("200 run 1 (replay)");
}

#[tokio::test]
async fn a_header_keeps_one_credentials_tenants_apart() {
    for workspace in [Workspace::credentials(), by_user(&tokens())] {
        let (app, server) = serve(workspace.per_header(HeaderName::from_static("tenant"))).await;
        let callers: [&[_]; 4] = [
            &[("authorization", "old")],
            &[("authorization", "old"), ("tenant", "a")],
            &[("authorization", "old"), ("tenant", "b")],
            &[("authorization", "other"), ("tenant", "a")],
        ];
        for suffix in ["", " (replay)"] {
            for (run, caller) in (1..).zip(callers) {
                server.send(Http1, with(caller)).await.is(&format!("200 run {run}{suffix}"));
            }
        }
        assert_eq!(app.runs(), 4);
    }
}

#[tokio::test]
async fn a_host_is_one_tenant_however_it_is_sent() {
    let (app, server) = serve(Workspace::credentials().per_host()).await;
    let at = |host| with(&[("authorization", "old"), ("host", host)]);
    server.send(Http1, from("old")).await.is("200 run 1");
    server.send(Http2, from("old")).await.is("200 run 1 (replay)");
    server.send(Http2, at("localhost")).await.is("200 run 1 (replay)");
    app.send(at("LocalHost.:443")).await.is("200 run 1 (replay)");
    app.send(at("localhost:8443")).await.is("200 run 2");
    app.send(at("shop.localhost")).await.is("200 run 3");
}

#[tokio::test]
async fn a_fault_in_the_set_up_is_not_the_callers() {
    let (app, server) = serve(Workspace::extension::<String>()).await;
    server.send(Http1, from("old")).await.is("500 workspace_missing").says("set-up");
    server.send(Http1, with(&[])).await.is("400 workspace_missing");
    assert_eq!(app.runs(), 0);

    let (app, server) = serve(Workspace::extractor(tokens(), |_: User| "")).await;
    server.send(Http1, from("old")).await.is("500 workspace_missing");
    assert_eq!(app.runs(), 0);
}
