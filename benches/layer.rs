//! One request through an axum router: `cargo bench --bench layer`.

mod workload;

use std::time::{Duration, Instant};

use axum::Router;
use criterion::{Bencher, Criterion, criterion_group, criterion_main};
use tower_idempotency::MemoryStore;
use workload::*;

/// Each sample gets a new router, warmed with `live` keys.
fn measure(bencher: &mut Bencher, router: fn() -> Router, live: u64, key: fn(u64) -> Option<u64>) {
    bencher.iter_custom(|iterations| {
        runtime().block_on(async {
            let mut router = router();
            for key in 0..live {
                send(&mut router, request(Some(key), BODY)).await;
            }
            let start = Instant::now();
            for iteration in 0..iterations {
                send(&mut router, request(key(live + iteration), BODY)).await;
            }
            start.elapsed()
        })
    });
}

fn requests(criterion: &mut Criterion) {
    let memory = || layered(MemoryStore::new());
    let mut group = criterion.benchmark_group("request");
    group.sample_size(20).measurement_time(Duration::from_secs(2));
    group.sampling_mode(criterion::SamplingMode::Flat);
    group.bench_function("bare", |bencher| measure(bencher, bare, 0, Some));
    group.bench_function("no key", |bencher| measure(bencher, memory, 0, |_| None));
    group.bench_function("first", |bencher| measure(bencher, memory, 0, Some));
    group.bench_function("replay", |bencher| measure(bencher, memory, 1, |_| Some(0)));
    group.finish();
}

criterion_group!(benches, requests);
criterion_main!(benches);
