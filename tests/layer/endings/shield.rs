//! The layers outside ours, when a caller leaves.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::Request,
    middleware::{Next, from_fn},
    routing::get,
};
use http::StatusCode;
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, timeout},
};
use tower::limit::GlobalConcurrencyLimitLayer;
use tower_http::timeout::TimeoutLayer;
use tower_idempotency::{Attempt, IdempotencyLayer, MemoryStore};
use tower_sessions::{Session, SessionManagerLayer};

use crate::support::*;

tokio::task_local! {
    static TENANT: &'static str;
}

struct OpenOnDrop(Gate);

impl Drop for OpenOnDrop {
    fn drop(&mut self) {
        self.0.open();
    }
}

/// What the layers outside ours came to.
#[derive(Debug, PartialEq)]
struct Aftermath {
    holds_permit: bool,
    has_task_local: bool,
    is_session_saved: bool,
}

async fn leave_a_payment(protocol: Protocol, is_shielded: bool, times_out: bool) -> Aftermath {
    let (layer, permits) = (layer(MemoryStore::new()), Arc::new(Semaphore::new(1)));
    let (gate, dropped) = (Gate::default(), Gate::default());
    let (held, on_drop) = (gate.clone(), dropped.clone());
    let pay = move |_, request: Request| {
        let (held, session) = (held.clone(), request.extensions().get::<Session>().cloned());
        async move {
            held.pass().await;
            session.unwrap().insert("paid", true).await.unwrap();
            TENANT.try_get().unwrap_or("nobody")
        }
    };
    let sessions = SessionManagerLayer::new(tower_sessions::MemoryStore::default());
    let account = Router::new()
        .route("/login", get(async |session: Session| session.insert("paid", false).await.unwrap()))
        .route(
            "/paid",
            get(async |session: Session| {
                session.get_value("paid").await.unwrap().unwrap().to_string()
            }),
        )
        .layer(sessions.clone());
    let limit = if times_out { Duration::from_millis(100) } else { DAY };
    let app = App::new(layer.clone(), pay).map(|router| {
        let router = router
            .layer(sessions)
            .layer(from_fn(|request: Request, next: Next| TENANT.scope("acme", next.run(request))))
            .layer(GlobalConcurrencyLimitLayer::with_semaphore(permits.clone()));
        let router = if is_shielded { router.layer(layer.shield()) } else { router };
        router
            .layer(from_fn(move |request: Request, next: Next| {
                let guard = OpenOnDrop(on_drop.clone());
                async move { (next.run(request).await, guard).0 }
            }))
            .layer(TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, limit))
            .nest("/account", account)
    });

    let server = Server::start(&app.router).await;
    let login = server.send(protocol, request("GET /account/login", &[], "")).await;
    let cookie = ("cookie", login.header("set-cookie").unwrap().split(';').next().unwrap());
    let payment = || request("POST /", &[("idempotency-key", "k"), cookie], "");
    let mut connection = server.connect(protocol).await;
    if times_out {
        // On a busy machine the time may be up before the claim.
        while app.runs() == 0 {
            server.send(protocol, payment()).await.is("504 ");
        }
    } else {
        tokio::select! {
            _ = connection.call(payment()) => panic!("the handler is held"),
            () = app.until_runs(1) => {}
        }
    }
    dropped.pass().await;
    let holds_permit = permits.available_permits() == 0;
    gate.open();
    layer.drain().await;
    assert_eq!(permits.available_permits(), 1);

    let paid = server.send(protocol, request("GET /account/paid", &[cookie], "")).await;
    let replay = app.send(payment()).await;
    assert!(replay.is_replay() && app.runs() == 1, "{replay:?}");
    Aftermath {
        holds_permit,
        has_task_local: replay.text() == "acme",
        is_session_saved: paid.json() == true,
    }
}

#[tokio::test]
async fn sessions_task_locals_and_permits_outlive_a_caller_only_behind_the_shield() {
    for protocol in PROTOCOLS {
        for times_out in [false, true] {
            for kept in [false, true] {
                assert_eq!(
                    leave_a_payment(protocol, kept, times_out).await,
                    Aftermath { holds_permit: kept, has_task_local: kept, is_session_saved: kept },
                    "{protocol:?}, times out: {times_out}"
                );
            }
        }
    }
}

/// Between the shield and the layer, middleware holds a permit and works for ten seconds after the
/// handler. The handler takes as many seconds as its key says, and fails if that is 7.
fn shielded(layer: &IdempotencyLayer<MemoryStore>, permits: usize) -> (App, Arc<Semaphore>) {
    let permits = Arc::new(Semaphore::new(permits));
    let app = App::new(layer.clone(), async |run, request| {
        let attempt = request.extensions().get::<Attempt>();
        let seconds = attempt.map_or(100, |attempt| attempt.key_str().unwrap().parse().unwrap());
        sleep(seconds * SECOND).await;
        if seconds == 7 { Err(StatusCode::BAD_GATEWAY) } else { Ok(format!("run {run}")) }
    });
    let app = app.map(|router| {
        router
            .layer(from_fn(async |request: Request, next: Next| {
                (next.run(request).await, sleep(10 * SECOND).await).0
            }))
            .layer(GlobalConcurrencyLimitLayer::with_semaphore(permits.clone()))
            .layer(layer.shield())
    });
    (app, permits)
}

#[tokio::test(start_paused = true)]
async fn a_drain_waits_for_the_outer_layers_and_all_share_one_deadline() {
    // The deadline cuts off nothing, the middleware, and the handler.
    for (key, seconds) in [("20", 30), ("55", 60), ("1000", 60)] {
        let layer = builder().detached_deadline(60 * SECOND).build().unwrap();
        let ((app, permits), start) = (shielded(&layer, 1), Instant::now());
        app.start_and_leave(post(key)).await;
        layer.drain().await;
        assert_eq!((start.elapsed().as_secs(), permits.available_permits()), (seconds, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn shielded_work_counts_once_against_the_cap_until_its_outer_layers_end() {
    let layer = builder().max_detached(2).build().unwrap();
    let (app, _) = shielded(&layer, 9);
    app.start_and_leave(post("1")).await;
    app.start_and_leave(post("2")).await;
    sleep(5 * SECOND).await;
    app.send(post("0")).await.is("503 overloaded");
    app.send(post("0")).await.is("200 run 3");
}

#[tokio::test(start_paused = true)]
async fn a_drop_before_the_claim_or_without_a_key_is_a_drop() {
    let (_upload, body) = stream();
    for (sent, free, runs) in [
        (request("POST /", &[("idempotency-key", "1")], body), 1, 0),
        (post("1"), 0, 0),
        (request("POST /", &[], ""), 1, 1),
        (request("GET /", &[("idempotency-key", "1")], ""), 1, 1),
    ] {
        let (app, permits) = shielded(&layer(MemoryStore::new()), free);
        timeout(SECOND, app.send(sent)).await.unwrap_err();
        assert_eq!(permits.available_permits(), free);
        permits.add_permits(1);
        sleep(DAY).await;
        assert_eq!(app.runs(), runs);
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiting_duplicate_whose_caller_left_does_not_run() {
    let layer = builder().wait_for_in_flight(60 * SECOND).build().unwrap();
    let (app, permits) = shielded(&layer, 2);
    let first = app.start(post("7")).await;
    timeout(SECOND, app.send(post("7"))).await.unwrap_err();
    first.await.unwrap().is("502 ");
    sleep(60 * SECOND).await;
    assert_eq!((app.runs(), permits.available_permits()), (1, 2));
}
