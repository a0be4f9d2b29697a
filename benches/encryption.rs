//! What encryption adds to a request: `cargo bench --bench encryption --features encryption`.

mod workload;

use std::time::Instant;

use axum::{Router, body::to_bytes, routing::post};
use tower::Service;
use tower_idempotency::{IdempotencyLayer, Keyring, MemoryStore};
use workload::{BODY, median, request, runtime, workspace};

const ROUNDS: usize = 51;

fn router(response_len: usize, keyring: Option<Keyring>) -> Router {
    let builder = IdempotencyLayer::builder(MemoryStore::new(), workspace());
    let layer = keyring.into_iter().fold(builder, |builder, keyring| builder.encrypt(keyring));
    let routes = Router::new().route("/v1/messages", post(async move || vec![b'x'; response_len]));
    routes.layer(layer.build().unwrap()).with_state(())
}

/// The mean time of a request, in microseconds.
async fn time_each(router: &mut Router, response_len: usize, keys: u64) -> f64 {
    let start = Instant::now();
    for key in 0..keys {
        let body = router.call(request(Some(key), BODY)).await.unwrap().into_body();
        assert_eq!(to_bytes(body, response_len).await.unwrap().len(), response_len);
    }
    start.elapsed().as_secs_f64() * 1e6 / keys as f64
}

fn main() {
    for (response_len, keys) in [(256, 2000), (16 << 10, 500), (1 << 20, 20)] {
        // First requests and then their replays, in the clear and then encrypted.
        let mut samples = [const { Vec::new() }; 4];
        for round in 0..2 * ROUNDS {
            let encrypts = round % 2;
            let mut router = router(response_len, (encrypts == 1).then(|| Keyring::new([7; 32])));
            runtime().block_on(async {
                for pass in 0..2 {
                    samples[2 * pass + encrypts]
                        .push(time_each(&mut router, response_len, keys).await);
                }
            });
        }
        let [first, encrypted_first, replay, encrypted_replay] = samples.map(median);
        println!(
            "{response_len:>8} bytes: first request {first:.1} µs, encrypted {encrypted_first:.1}; \
             replay {replay:.1} µs, encrypted {encrypted_replay:.1}"
        );
    }
}
