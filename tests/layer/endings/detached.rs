use axum::{
    extract::Request,
    middleware::{Next, from_fn},
};
use futures_util::FutureExt;
use tokio::time::{sleep, timeout};
use tower_idempotency::{Attempt, MemoryStore, OnLapse};

use crate::support::*;

struct OpenOnDrop(Gate);

impl Drop for OpenOnDrop {
    fn drop(&mut self) {
        self.0.open();
    }
}

#[tokio::test]
async fn a_run_survives_a_closed_socket_or_a_reset_stream() {
    for protocol in PROTOCOLS {
        let (app, gate) = App::gated(layer(MemoryStore::new()));
        let dropped = Gate::default();
        let signal = dropped.clone();
        let watch_drop = from_fn(move |request: Request, next: Next| {
            let guard = OpenOnDrop(signal.clone());
            next.run(request).inspect(|_| drop(guard))
        });
        let server = Server::start(&app.router.clone().layer(watch_drop)).await;

        let mut connection = server.connect(protocol).await;
        tokio::select! {
            _ = connection.call(post("k")) => panic!("the handler is held"),
            () = app.until_runs(1) => {}
        }
        dropped.pass().await;
        server.send(protocol, post("k")).await.is("409 in_flight");
        gate.open();
        settled(|| server.send(protocol, post("k"))).await.is("200 run 1 (replay)");
        assert_eq!(app.runs(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_leaves_during_a_store_call_leaves_no_stuck_key() {
    for call in [Call::Claim, Call::Complete] {
        let link = Faulty::new(ModelStore::default());
        link.once(call, Fault::Delay(2 * SECOND));
        let app = App::counting(layer(link));
        timeout(SECOND, app.send(post("k"))).await.unwrap_err();
        sleep(2 * SECOND).await;
        app.send(post("k")).await.is("200 run 1 (replay)");
    }
}

#[tokio::test(start_paused = true)]
async fn work_past_its_deadline_is_dropped_and_its_claim_abandoned() {
    for (on_lapse, retry) in
        [(OnLapse::TakeOver, "200 attempt 2"), (OnLapse::Reject, "412 outcome_unknown")]
    {
        let app = App::new(builder().on_lapse(on_lapse).build().unwrap(), async |run, request| {
            if run == 1 {
                std::future::pending::<()>().await;
            }
            format!("attempt {}", request.extensions().get::<Attempt>().unwrap().number())
        });
        app.start_and_leave(post("k")).await;
        sleep(599 * SECOND).await;
        app.send(post("k")).await.is("409 in_flight");
        sleep(2 * SECOND).await;
        app.send(post("k")).await.is(retry);
    }
}

#[tokio::test(start_paused = true)]
async fn the_cap_only_refuses_new_claims() {
    let layer = builder().max_detached(2).build().unwrap();
    let quick = App::counting(layer.clone());
    quick.send(post("old")).await.is("200 run 1");
    let (slow, gate) = App::gated(layer);
    let connected = slow.start(post("c")).await;
    slow.start_and_leave(post("a")).await;
    slow.start_and_leave(post("b")).await;

    assert_eq!(quick.send(post("new")).await.is("503 overloaded").header("retry-after"), Some("1"));
    quick.send(post("old")).await.is("200 run 1 (replay)");
    connected.abort();
    sleep(SECOND).await;
    gate.open();
    sleep(SECOND).await;
    quick.send(post("c")).await.is("200 run 1 (replay)");
    quick.send(post("new")).await.is("200 run 2");
}

#[tokio::test(start_paused = true)]
async fn a_drain_waits_for_work_and_for_its_record() {
    let link = Faulty::new(ModelStore::default());
    let layer = layer(link.clone());
    let (app, gate) = App::gated(layer.clone());
    app.start_and_leave(post("k")).await;

    timeout(SECOND, layer.drain()).await.unwrap_err();
    app.send(post("new")).await.is("503 overloaded").says("shutting down");
    link.cut();
    gate.open();
    timeout(SECOND, layer.drain()).await.unwrap_err();
    link.mend();
    layer.drain().await;
    app.send(post("k")).await.is("200 run 1 (replay)");
}

#[tokio::test]
async fn detached_work_keeps_its_span() {
    use tracing::Instrument;
    let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry());
    let gate = Gate::default();
    let held = gate.clone();
    let app = App::new(layer(MemoryStore::new()), move |_, _| {
        let held = held.clone();
        async move {
            held.pass().await;
            tracing::Span::current().metadata().map_or("none", |span| span.name())
        }
    });
    let call = app.send(post("k")).instrument(tracing::error_span!("request"));
    assert!(call.now_or_never().is_none());
    gate.open();
    settled(|| app.send(post("k"))).await.is("200 request (replay)");
}
