//! A handler that calls a router itself, as a batch endpoint does.

use axum::{Router, extract::Request};
use http::{Extensions, HeaderName};
use tokio::{sync::mpsc, time::sleep};
use tower_idempotency::{Attempt, IdempotencyLayer, MemoryStore, Workspace};

use crate::support::*;

fn tenants() -> IdempotencyLayer<MemoryStore> {
    let workspace = Workspace::header(HeaderName::from_static("tenant"));
    IdempotencyLayer::new(MemoryStore::new(), workspace)
}

fn sent(line: &str, tenant: &str, key: Option<&str>) -> Request {
    let headers = [Some(("tenant", tenant)), key.map(|key| ("idempotency-key", key))];
    request(line, &headers.into_iter().flatten().collect::<Vec<_>>(), "")
}

fn inheriting(extensions: &Extensions, mut request: Request) -> Request {
    *request.extensions_mut() = extensions.clone();
    request
}

/// Answers with its run and the key of the `Attempt` that it sees.
fn child(layer: IdempotencyLayer<MemoryStore>) -> App {
    App::new(layer, async |run, request: Request| {
        let key = request.extensions().get().and_then(Attempt::key_str);
        format!("run {run} of {}", key.unwrap_or("none"))
    })
}

/// Runs `POST /pay` for tenant `a` under key `k` until the gate opens, and gives its extensions.
async fn parent(layer: IdempotencyLayer<MemoryStore>) -> (Extensions, Gate) {
    let (gate, (sender, mut receiver)) = (Gate::default(), mpsc::unbounded_channel());
    let held = gate.clone();
    let app = App::new(layer, move |_, request: Request| {
        sender.send(request.extensions().clone()).unwrap();
        let held = held.clone();
        async move {
            held.pass().await;
            "paid"
        }
    });
    tokio::spawn(app.send(sent("POST /pay", "a", Some("k"))));
    (receiver.recv().await.unwrap(), gate)
}

#[tokio::test(start_paused = true)]
async fn an_inherited_attempt_counts_only_for_its_own_open_record() {
    let reused = "409 key_reused";
    for (line, tenant, key, first, second) in [
        ("POST /pay", "a", Some("k"), "200 run 1 of k", "200 run 2 of k"),
        ("POST /pay", "b", Some("k"), "200 run 1 of k", "200 run 1 of k (replay)"),
        ("POST /pay", "a", Some("j"), "200 run 1 of j", "200 run 1 of j (replay)"),
        ("POST /refund", "a", Some("k"), reused, reused),
        ("PUT /pay", "a", Some("k"), reused, reused),
        ("POST /pay", "a", None, "200 run 1 of none", "200 run 2 of none"),
        ("GET /pay", "a", Some("k"), "200 run 1 of none", "200 run 2 of none"),
    ] {
        let layer = tenants();
        let ((extensions, _gate), app) = (parent(layer.clone()).await, child(layer));
        for expected in [first, second] {
            let reply = app.send(inheriting(&extensions, sent(line, tenant, key))).await;
            assert_eq!(reply.summary(), expected, "{line} {tenant} {key:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_has_ended_counts_for_nothing() {
    let layer = tenants();
    let (extensions, gate) = parent(layer.clone()).await;
    gate.open();
    sleep(SECOND).await;
    let (same, other) = (child(layer), child(tenants()));
    for (app, key, expected) in [
        (&same, Some("k"), "200 paid (replay)"),
        (&same, None, "200 run 1 of none"),
        (&other, Some("k"), "200 run 1 of k"),
        (&other, Some("k"), "200 run 1 of k (replay)"),
    ] {
        app.send(inheriting(&extensions, sent("POST /pay", "a", key))).await.is(expected);
    }
}

#[tokio::test(start_paused = true)]
async fn another_layer_takes_a_sub_request_that_has_its_own_key() {
    let ((extensions, _gate), other) = (parent(tenants()).await, tenants());
    let app = child(other.clone());
    let send = |key| app.send(inheriting(&extensions, sent("POST /pay", "a", key)));
    send(Some("j")).await.is("200 run 1 of j");
    send(Some("j")).await.is("200 run 1 of j (replay)");
    send(Some("k")).await.is("500 layer_conflict");
    send(None).await.is("200 run 2 of none");
    // Its drain does not wait for the parent, so it owes the parent nothing.
    other.drain().await;
    send(Some("i")).await.is("503 overloaded");
}

#[tokio::test]
async fn a_clone_under_a_prefix_sees_the_same_record() {
    let layer = tenants();
    let app = child(layer.clone()).map(|app| Router::new().nest_service("/v1", app).layer(layer));
    app.send(sent("POST /v1/pay", "a", Some("k"))).await.is("200 run 1 of k");
    app.send(sent("POST /v1/pay", "a", Some("k"))).await.is("200 run 1 of k (replay)");
}

#[tokio::test(start_paused = true)]
async fn a_drain_lets_a_running_handler_make_keyed_requests() {
    for (inherits, spawns) in [(false, false), (true, false), (true, true)] {
        let layer = tenants();
        let inner = child(layer.clone());
        let called = inner.clone();
        let outer = App::new(layer.clone(), move |_, parent: Request| {
            let sub = sent("POST /item", "a", Some("j"));
            let sub = if inherits { inheriting(parent.extensions(), sub) } else { sub };
            let call = called.send(sub);
            async move {
                sleep(5 * SECOND).await;
                if spawns { tokio::spawn(call).await.unwrap() } else { call.await }.summary()
            }
        });
        let call = outer.start(sent("POST /batch", "a", Some("k"))).await;
        let drain = tokio::spawn(async move { layer.drain().await });
        sleep(SECOND).await;
        inner.send(sent("POST /item", "a", Some("stranger"))).await.is("503 overloaded");
        drain.await.unwrap();
        assert_eq!(inner.runs(), 1, "inherits: {inherits}, spawns: {spawns}");
        call.await.unwrap().is("200 200 run 1 of j");
    }
}
