//! What the memory store keeps of a record that lapses.

use allocation_counter::measure;
use http::StatusCode;
use tokio::{runtime::Builder, time::sleep};
use tower_idempotency::{Attempt, IdempotencyLayer, MemoryStore, Workspace};

use crate::support::*;

#[test]
fn a_record_that_lapses_again_and_again_takes_no_more_memory_and_still_expires() {
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let store = MemoryStore::new();
    let builder = IdempotencyLayer::builder(store.clone(), Workspace::single());
    let layer = builder.track_unfinished(30 * DAY).build().unwrap();
    let app = App::new(layer, async |_, request| {
        request.extensions().get::<Attempt>().unwrap().mark_effect();
        StatusCode::BAD_GATEWAY
    });
    let lapse = async |times| {
        for _ in 0..times {
            app.send(post("k")).await.is("502 ");
            sleep(SECOND).await;
        }
    };
    runtime.block_on(lapse(100));
    let growth = measure(|| runtime.block_on(lapse(2000))).bytes_current;
    assert!(growth < 2000, "{growth} bytes");
    assert_eq!((app.runs(), store.len()), (2100, 1));

    runtime.block_on(async {
        tokio::time::advance(30 * DAY).await;
        sleep(20 * SECOND).await;
    });
    assert_eq!((store.len(), store.used_bytes()), (0, 0));
}
