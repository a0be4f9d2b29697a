//! What the layer costs in memory. Each thread's allocations are counted apart.

use std::{convert::Infallible, time::Duration};

use allocation_counter::{AllocationInfo, measure};
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use tokio::runtime::{Builder, Runtime};
use tower::{Layer, ServiceExt, service_fn};
use tower_idempotency::{
    IdempotencyLayer, IdempotencyStore, MemoryStore, Workspace,
    store::{Claim, Owner, RecordId, RecordState},
};

use crate::support::{App, DAY, Fault, Faulty, ModelStore, SECOND, layer, post};

fn paused_runtime() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

fn keyed(key: usize, body: Bytes) -> Request<Full<Bytes>> {
    Request::post("/").header("idempotency-key", key).body(Full::new(body)).unwrap()
}

/// Answers with a 256-byte body and three headers.
async fn send(layer: &IdempotencyLayer<MemoryStore>, request: Request<Full<Bytes>>) {
    let handler = service_fn(async |_| {
        let response = Response::builder()
            .header("content-type", "application/json")
            .header("location", "/v1/messages/msg_0123456789abcdef")
            .header("x-api-version", "2026-01-01")
            .body(Full::new(Bytes::from_static(&[b'x'; 256])));
        Ok::<_, Infallible>(response.unwrap())
    });
    let response = layer.layer(handler).oneshot(request).await.unwrap();
    assert_eq!(response.status(), 200);
}

fn measured(runtime: &Runtime, work: impl Future<Output = ()>) -> AllocationInfo {
    // The first wait on a runtime allocates its waker.
    runtime.block_on(async {});
    let work = std::pin::pin!(work);
    measure(|| runtime.block_on(work))
}

#[test]
fn a_request_that_passes_through_allocates_nothing() {
    let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::single());
    let echo = service_fn(async |request: Request<_>| {
        Ok::<_, Infallible>(Response::new(request.into_body()))
    });
    let mut read = keyed(1, "a".into());
    *read.method_mut() = http::Method::GET;
    let keyless = Request::post("/").body(Full::new(Bytes::from("a"))).unwrap();
    for request in [read, keyless] {
        let info = measured(&paused_runtime(), async {
            let mut body = layer.layer(echo).oneshot(request).await.unwrap().into_body();
            assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap(), "a");
        });
        assert_eq!(info.count_total, 0);
    }
}

#[test]
fn a_large_request_is_not_copied() {
    let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::single());
    let request = keyed(1, vec![0; 10 << 20].into());
    let info = measured(&paused_runtime(), send(&layer, request));
    assert!(info.bytes_total < 64 << 10, "{info:?}");
}

#[test]
fn a_million_records_take_500_bytes_each_and_are_freed_without_traffic() {
    const RECORDS: usize = 1_000_000;
    let (runtime, store) = (paused_runtime(), MemoryStore::new());
    let layer = IdempotencyLayer::new(store.clone(), Workspace::single());

    // The layer writes one record and the rest are copies, which keeps a debug build quick.
    let filled = measured(&runtime, async {
        send(&layer, keyed(0, Bytes::new())).await;
        let record = store.lookup(&RecordId::new("", "0")).await.unwrap().unwrap();
        let RecordState::Finished(response) = record.state() else { panic!("{record:?}") };
        for copy in 1..RECORDS as u128 {
            let id = RecordId::from_bytes(copy.to_le_bytes());
            let claim = Claim::new(id, *record.fingerprint(), Owner::from_bytes([0; 16]));
            store.claim(&claim).await.unwrap();
            store.complete(&claim, response).await.unwrap();
        }
    });
    assert_eq!(store.len(), RECORDS);
    assert!(filled.bytes_current <= 500 * RECORDS as i64, "{filled:?}");
    assert!(filled.bytes_current <= store.used_bytes() as i64, "the budget undercounts");

    let freed = measured(&runtime, async { tokio::time::sleep(Duration::from_secs(86_402)).await });
    assert_eq!(store.len(), 0);
    assert!(filled.bytes_current + freed.bytes_current < 64 << 10, "{freed:?}");
}

#[test]
fn a_record_with_large_headers_takes_no_more_than_it_is_charged() {
    let (runtime, store) = (paused_runtime(), MemoryStore::new());
    let layer = IdempotencyLayer::new(store.clone(), Workspace::single());
    let handler = service_fn(async |_| {
        let response = (0..50)
            .fold(Response::builder(), |response, _| response.header("x-note", "x".repeat(100)));
        Ok::<_, Infallible>(response.body(Full::new(Bytes::from("done"))).unwrap())
    });
    let filled = measured(&runtime, async {
        for key in 0..1000 {
            layer.layer(handler).oneshot(keyed(key, Bytes::new())).await.unwrap();
        }
    });
    assert!(store.used_bytes() > 5_000_000, "{store:?}");
    assert!(filled.bytes_current <= store.used_bytes() as i64, "{filled:?} in {store:?}");
}

#[test]
fn a_request_without_a_key_allocates_nothing_in_the_shield() {
    let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::single());
    let handler =
        service_fn(async |_| Ok::<_, Infallible>(Response::new(Full::<Bytes>::default())));
    let keyless = Request::post("/").body(Full::new(Bytes::from("a"))).unwrap();
    let info = measured(&paused_runtime(), async {
        layer.shield().layer(layer.layer(handler)).oneshot(keyless).await.unwrap();
    });
    assert_eq!(info.count_total, 0);
}

#[test]
fn a_request_without_steps_allocates_nothing_for_them() {
    let runtime = paused_runtime();
    let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::single());
    // The fewest leaves out the growth of the store's tables.
    let counts = (0..2000).map(|key| measured(&runtime, send(&layer, keyed(key, Bytes::new()))));
    let fewest = counts.map(|info| info.count_total).min().unwrap();
    assert!(fewest <= 24, "{fewest} allocations, with the test's own request and response");
}

/// The layer's two futures are most of this, and allocators are much slower once either passes a kilobyte.
#[test]
fn a_first_request_allocates_few_bytes() {
    let runtime = paused_runtime();
    let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::single());
    let totals = (0..2000).map(|key| measured(&runtime, send(&layer, keyed(key, Bytes::new()))));
    let fewest = totals.map(|info| info.bytes_total).min().unwrap();
    assert!(fewest <= 4600, "{fewest} bytes, with the test's own request and response");
}

#[test]
fn memory_stays_flat_during_a_ten_minute_outage() {
    let (runtime, link) = (paused_runtime(), Faulty::new(ModelStore::default()));
    link.plan(|_| Some(Fault::Delay(DAY)));
    let app = App::counting(layer(link));
    let outage = async |seconds: std::ops::Range<u32>| {
        for key in seconds.start * 20..seconds.end * 20 {
            let reply = app.send(post(&key.to_string()));
            tokio::spawn(async { _ = reply.await.is("503 store_unavailable") });
            tokio::time::sleep(SECOND / 20).await;
        }
    };
    let first_minute = measured(&runtime, outage(0..60)).bytes_current;
    let growth = measured(&runtime, outage(60..600)).bytes_current;
    assert!(first_minute < 1 << 20 && growth < 1 << 16, "{first_minute} bytes, then {growth} more");
}
