//! What routes and unread uploads cost in memory.

use std::convert::Infallible;

use allocation_counter::measure;
use axum::{body::Body, extract::Request};
use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http_body_util::{BodyExt, Empty};
use tower::{Layer, ServiceExt, service_fn};
use tower_idempotency::Payload;

use crate::support::*;

#[test]
fn a_request_without_a_key_allocates_nothing_where_routes_are_set() {
    let layer = builder()
        .route("/payouts/{id}/legs/{leg}", |route| route.ttl(7 * DAY))
        .route("/files/{*path}", |route| route.payload(Payload::unread()))
        .route("/search", |route| route.cover(false))
        .build()
        .unwrap();
    let handler =
        service_fn(async |_| Ok::<_, Infallible>(http::Response::new(Empty::<Bytes>::new())));
    for path in ["/payouts/1/legs/2", "/files/a/b", "/search", "/other"] {
        let request = http::Request::post(path).body(Empty::<Bytes>::new()).unwrap();
        let service = layer.shield().layer(layer.layer(handler));
        let info = measure(|| assert!(service.oneshot(request).now_or_never().is_some()));
        assert_eq!(info.count_total, 0, "{path}");
    }
}

#[test]
fn memory_stays_flat_for_a_gibibyte_and_for_its_retry() {
    static PIECE: [u8; 1 << 16] = [0; 1 << 16];
    let upload = || {
        let pieces = (0..1 << 14).map(|_| Ok::<_, Infallible>(Bytes::from_static(&PIECE)));
        post("k").map(|_| Body::from_stream(stream::iter(pieces)))
    };
    let layer = builder().payload(Payload::unread()).build().unwrap();
    let app = App::new(layer, async |run, request: Request| {
        let (mut body, mut len) = (request.into_body(), 0);
        while let Some(frame) = body.frame().await {
            len += frame.unwrap().into_data().unwrap().len();
        }
        format!("run {run} of {len}")
    });
    // One thread runs both ends of the socket, so the count sees everything.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let info = measure(|| {
        runtime.block_on(async {
            let server = Server::start(&app.router).await;
            for answer in ["200 run 1 of 1073741824", "200 run 1 of 1073741824 (replay)"] {
                server.send(Protocol::Http1, upload()).await.is(answer);
            }
        });
    });
    assert!(info.bytes_max < 8 << 20, "{info:?}");
}
