use tokio::{runtime::Handle, time::sleep};
use tower_idempotency::MemoryStore;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_full_store_refuses_new_keys_and_keeps_replaying() {
    let store = MemoryStore::with_max_bytes(20_000);
    let app = App::counting(layer(store.clone()));
    let mut refused = 0;
    for key in 0..200 {
        let reply = app.send(post(&key.to_string())).await;
        if reply.status != 200 {
            reply.is("503 store_unavailable").says("is full");
            refused += 1;
        }
        assert!(store.used_bytes() <= 20_000);
    }
    assert!(refused > 0);
    assert_eq!((store.len(), app.runs()), (200 - refused, 200 - refused));
    app.send(post("0")).await.is("200 run 1 (replay)");

    sleep(DAY + SECOND).await;
    assert_eq!(app.send(post("new")).await.status, 200);
}

#[tokio::test]
async fn a_response_that_does_not_fit_still_uses_up_its_key() {
    let app = App::new(layer(MemoryStore::with_max_bytes(20_000)), async |_, _| vec![0; 30_000]);
    assert_eq!(app.send(post("k")).await.body.len(), 30_000);
    app.send(post("k")).await.is("410 response_not_stored");
}

#[tokio::test(start_paused = true)]
async fn a_dropped_store_leaves_no_task() {
    let tasks = || Handle::current().metrics().num_alive_tasks();
    let app = App::counting(layer(MemoryStore::new()));
    for key in ["a", "b", "c"] {
        app.send(post(key)).await;
    }
    assert_eq!(tasks(), 1, "only the sweeper runs");
    drop(app);
    tokio::task::yield_now().await;
    assert_eq!(tasks(), 0);
}

#[test]
fn a_store_is_made_outside_a_runtime_and_outlives_one() {
    let store = MemoryStore::new();
    let app = App::counting(layer(store.clone()));
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap()
    };
    runtime().block_on(app.send(post("a"))).is("200 run 1");
    runtime().block_on(async {
        app.send(post("a")).await.is("200 run 1 (replay)");
        app.send(post("b")).await.is("200 run 2");
        sleep(DAY + 2 * SECOND).await;
    });
    assert_eq!((store.len(), store.used_bytes()), (0, 0));
}
