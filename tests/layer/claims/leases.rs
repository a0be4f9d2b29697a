//! Instances that share a store over links that delay, fail and lose replies.

use std::time::Duration;

use axum::extract::Request;
use futures_util::FutureExt;
use http::StatusCode;
use tokio::time::{Instant, advance, sleep};
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, OnLapse, OnStoreError, Outcome, Workspace,
    store::{Claim, Owner, RecordId, RecordState, StoreErrorKind, StoredResponse},
};

use crate::support::*;

const LEASE: Duration = Duration::from_secs(30);

/// The handler takes `seconds`, answers with `status`, and reports its attempt.
fn job(seconds: u32, status: u16) -> Request {
    let mut request = post("k");
    request.extensions_mut().insert((seconds * SECOND, StatusCode::from_u16(status).unwrap()));
    request
}

fn instance(store: &ModelStore, on_lapse: OnLapse) -> (App, Faulty<ModelStore>) {
    let link = Faulty::new(store.clone());
    let layer = IdempotencyLayer::builder(link.clone(), Workspace::single()).on_lapse(on_lapse);
    let app = App::new(layer.build().unwrap(), async |_, request: Request| {
        let (duration, status) = *request.extensions().get::<(Duration, StatusCode)>().unwrap();
        sleep(duration).await;
        let attempt = request.extensions().get::<Attempt>().unwrap();
        let lost = if attempt.is_lease_lost() { ", lost" } else { "" };
        (status, format!("attempt {}{lost}", attempt.number()))
    });
    (app, link)
}

/// Instance A, its link, and instance B.
fn pair() -> (App, Faulty<ModelStore>, App) {
    let store = ModelStore::default();
    let (a, link) = instance(&store, OnLapse::TakeOver);
    (a, link, instance(&store, OnLapse::TakeOver).0)
}

#[tokio::test(start_paused = true)]
async fn a_lease_is_renewed_even_if_the_request_is_not_polled() {
    let (a, link, b) = pair();
    link.once(Call::Renew, Fault::LoseReply);
    let mut first = Box::pin(a.send(job(1, 200)));
    assert!((&mut first).now_or_never().is_none());
    for _ in 0..90 {
        sleep(SECOND).await;
        b.send(job(0, 200)).await.is("409 in_flight");
    }
    first.await.is("200 attempt 1");
    b.send(job(0, 200)).await.is("200 attempt 1 (replay)");
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_half_a_lease_causes_no_lapse_whenever_it_starts() {
    for start in 0..40 {
        let (a, link, b) = pair();
        // A slow claim puts each renewal as late as it can come.
        link.once(Call::Claim, Fault::DelayReply(LEASE / 13));
        let first = a.start(job(60, 200)).await;
        sleep(start * SECOND / 2).await;
        link.cut();
        sleep(LEASE * 11 / 20).await;
        link.mend();
        for _ in 0..20 {
            b.send(job(0, 200)).await.is("409 in_flight");
            sleep(SECOND).await;
        }
        first.await.unwrap().is("200 attempt 1");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_handler_that_blocks_its_thread_is_still_renewed() {
    let (link, (renewed, renewals)) =
        (Faulty::new(ModelStore::default()), std::sync::mpsc::channel());
    link.plan(move |call| {
        _ = (call == Call::Renew).then(|| renewed.send(()));
        None
    });
    let renewals = std::sync::Arc::new(std::sync::Mutex::new(renewals));
    let layer = IdempotencyLayer::builder(link, Workspace::single()).lease(SECOND);
    let app = App::new(layer.build().unwrap(), move |_, _| {
        let is_renewed = renewals.lock().unwrap().recv_timeout(60 * SECOND).is_ok();
        std::future::ready(is_renewed.to_string())
    });
    tokio::spawn(app.send(post("k"))).await.unwrap().is("200 true");
}

#[tokio::test(start_paused = true)]
async fn many_leases_are_renewed_on_a_runtime_that_is_busy_with_other_work() {
    const HANDLERS: usize = 5000;
    let store = ModelStore::default();
    let (app, gate) = App::gated(layer(store.clone()));
    let calls: Vec<_> =
        (0..HANDLERS).map(|n| tokio::spawn(app.send(post(&n.to_string())))).collect();
    app.until_runs(HANDLERS).await;

    // tokio comes back here after every few dozen tasks, and each time half a second passes.
    let last = RecordId::new("", (HANDLERS - 1).to_string());
    for _ in 0..120 {
        advance(SECOND / 2).await;
        assert_eq!(*store.lookup(&last).await.unwrap().unwrap().state(), RecordState::Running);
    }
    gate.open();
    for call in calls {
        assert_eq!(call.await.unwrap().status, 200);
    }
    assert_eq!(app.runs(), HANDLERS);
}

#[tokio::test(start_paused = true)]
async fn a_release_that_overtakes_its_claim_is_sent_again() {
    let store = ModelStore::default();
    let (app, link) = instance(&store, OnLapse::Reject);
    link.once(Call::Claim, Fault::ArriveLate(8 * SECOND));
    app.send(job(0, 200)).await.is("503 store_unavailable");
    sleep(LEASE * 2).await;
    app.send(job(0, 200)).await.is("200 attempt 1");
}

#[tokio::test(start_paused = true)]
async fn a_stale_owner_leaves_its_successors_record_alone() {
    for (stale_status, successor_seconds) in [(200, 0), (500, 0), (200, 60), (500, 60)] {
        let (a, link, b) = pair();
        let stale = a.start(job(60, stale_status)).await;
        link.cut();
        sleep(LEASE - SECOND).await;
        b.send(job(0, 200)).await.is("409 in_flight");
        sleep(2 * SECOND).await;
        let successor = b.start(job(successor_seconds, 201)).await;
        link.mend();

        stale.await.unwrap().is(&format!("{stale_status} attempt 1, lost"));
        settled(|| a.send(job(0, 200))).await.is("201 attempt 2 (replay)");
        successor.await.unwrap().is("201 attempt 2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_races_a_takeover_leaves_one_record() {
    for (delay, recorded) in [(1, "200 attempt 1, lost (replay)"), (3, "200 attempt 2 (replay)")] {
        let (a, link, b) = pair();
        link.plan(move |call| match call {
            Call::Renew => Some(Fault::DOWN),
            Call::Complete => Some(Fault::Delay(delay * SECOND)),
            _ => None,
        });
        let first = a.start(job(40, 200)).await;
        sleep(42 * SECOND).await;
        b.send(job(0, 200)).await;
        first.await.unwrap();
        a.send(job(0, 200)).await.is(recorded);
    }
}

#[tokio::test(start_paused = true)]
async fn a_takeover_that_fails_does_not_free_the_key() {
    let (a, link, b) = pair();
    a.start_and_leave(job(1000, 200)).await;
    link.cut();
    sleep(LEASE).await;
    b.send(job(0, 500)).await.is("500 attempt 2");
    b.send(request("POST /", &[("idempotency-key", "k")], "other")).await.is("409 key_reused");
    b.send(job(0, 200)).await.is("200 attempt 3");
}

#[tokio::test(start_paused = true)]
async fn a_layer_that_never_takes_over_still_accepts_the_late_write() {
    let store = ModelStore::default();
    let ((a, link), (b, _)) =
        (instance(&store, OnLapse::Reject), instance(&store, OnLapse::Reject));
    let first = a.start(job(60, 200)).await;
    link.cut();
    sleep(LEASE).await;
    b.send(job(0, 200)).await.is("412 outcome_unknown");
    link.mend();
    first.await.unwrap().is("200 attempt 1");
    b.send(job(0, 200)).await.is("200 attempt 1 (replay)");
    assert_eq!(b.runs(), 0);
}

#[tokio::test(start_paused = true)]
async fn calls_that_are_sent_twice_change_nothing() {
    let (a, link, _) = pair();
    link.plan(|_| Some(Fault::Resend));
    a.send(job(60, 500)).await.is("500 attempt 1");
    a.send(job(60, 200)).await.is("200 attempt 1");
    a.send(job(0, 200)).await.is("200 attempt 1 (replay)");
}

#[tokio::test(start_paused = true)]
async fn a_claim_that_timed_out_is_released() {
    let (a, link, _) = pair();
    link.once(Call::Claim, Fault::LoseReply);
    let start = Instant::now();
    a.send(job(0, 200)).await.is("503 store_unavailable");
    assert_eq!((start.elapsed(), a.runs()), (5 * SECOND, 0));
    sleep(SECOND).await;
    a.send(job(0, 200)).await.is("200 attempt 1");
}

#[tokio::test(start_paused = true)]
async fn a_claim_that_lapsed_before_its_handler_started_does_not_run() {
    let (a, link, b) = pair();
    link.once(Call::Claim, Fault::DelayReply(SECOND));
    let mut paused = Box::pin(a.send(job(0, 200)));
    assert!((&mut paused).now_or_never().is_none());
    sleep(LEASE).await;
    b.send(job(0, 200)).await.is("200 attempt 2");
    paused.await.is("503 store_unavailable");
    assert_eq!(a.runs(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_store_call_is_cut_to_fit_a_short_lease() {
    let link = Faulty::new(ModelStore::default());
    link.once(Call::Claim, Fault::LoseReply);
    let layer = IdempotencyLayer::builder(link, Workspace::single()).lease(3 * SECOND);
    let start = Instant::now();
    App::counting(layer.build().unwrap()).send(post("k")).await.is("503 store_unavailable");
    assert_eq!(start.elapsed(), SECOND);
}

#[tokio::test(start_paused = true)]
async fn the_last_write_lands_after_an_outage() {
    for (status, retry) in [(201, "201 attempt 1 (replay)"), (500, "200 attempt 1")] {
        let (a, link, b) = pair();
        let first = a.start(job(1, status)).await;
        link.cut();
        first.await.unwrap().is(&format!("{status} attempt 1"));
        sleep(3 * LEASE).await;
        link.mend();
        sleep(2 * SECOND).await;
        b.send(job(0, 200)).await.is(retry);
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_down_means_no_run_unless_asked_for() {
    let link = Faulty::new(ModelStore::default());
    link.cut();
    let strict = App::counting(layer(link.clone()));
    assert!(strict.send(post("k")).await.is("503 store_unavailable").should_retry());
    assert_eq!(strict.runs(), 0);

    let layer = IdempotencyLayer::builder(link.clone(), Workspace::single());
    let open = App::counting(layer.on_store_error(OnStoreError::RunUnprotected).build().unwrap());
    let reply = open.send(post("k")).await;
    assert_eq!(reply.is("200 run 1").header("idempotency-unprotected"), Some("true"));
    assert_eq!(reply.extensions.get(), Some(&Outcome::Unprotected));

    link.plan(|_| Some(Fault::Fail(StoreErrorKind::Unreadable)));
    open.send(post("k")).await.is("503 store_unavailable").says("unreadable");
}

#[tokio::test(start_paused = true)]
async fn an_unprotected_run_knows_it_and_outlives_its_caller() {
    let link = Faulty::new(ModelStore::default());
    link.once(Call::Claim, Fault::DOWN);
    let layer = IdempotencyLayer::builder(link, Workspace::single());
    let layer = layer.on_store_error(OnStoreError::RunUnprotected).build().unwrap();
    let (report, mut reports) = tokio::sync::mpsc::unbounded_channel();
    let app = App::new(layer.clone(), move |_, request| {
        let (attempt, report) =
            (request.extensions().get::<Attempt>().unwrap().clone(), report.clone());
        sleep(SECOND).map(move |()| {
            report
                .send((attempt.number(), attempt.is_protected(), attempt.is_lease_lost()))
                .unwrap()
        })
    });
    app.start_and_leave(post("k")).await;
    layer.drain().await;
    assert_eq!(reports.try_recv(), Ok((1, false, true)));
}

#[tokio::test(start_paused = true)]
async fn an_unreadable_record_is_not_an_absent_one() {
    let (store, id) = (ModelStore::default(), RecordId::new("", "k"));
    let app = App::counting(layer(store.clone()));
    app.send(post("k")).await.is("200 run 1");
    let fingerprint = *store.lookup(&id).await.unwrap().unwrap().fingerprint();
    let claim = Claim::new(id, fingerprint, Owner::from_bytes([0; 16]));

    for damaged in [&b""[..], b"\x01\x00\x00", b"\x09later"] {
        store.forget(&id).await.unwrap();
        store.claim(&claim).await.unwrap();
        store.complete(&claim, &StoredResponse::from_bytes(damaged)).await.unwrap();
        app.send(post("k")).await.is("503 store_unavailable").says("unreadable");
    }
    assert_eq!(app.runs(), 1);
}
