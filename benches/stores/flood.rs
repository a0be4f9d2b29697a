//! One workspace overloads the store, while another sends a little.

use std::{env, thread, time::Duration};

use axum::{
    Router,
    http::{HeaderValue, StatusCode},
};
use futures_util::{
    FutureExt,
    future::{join_all, join3},
};
use tokio::time::sleep;
use tower::ServiceExt;

use crate::{
    callers::new_key,
    overload::{ROUND_TRIP, capacity, offer, overload, print_by_status},
    servers::Server,
    steps::{Kind, taking},
    workload::{BODY, TENANT, request},
};

/// New keys a second, and as many replays. In a minute one refusal is a sixth of a percent.
const QUIET_RATE: f64 = 10.0;
const FINISHED_KEYS: usize = 50;

/// Longer than the store timeout.
const PAUSE: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Trouble {
    None,
    /// The process is held up a sixth of the way in.
    Pause,
    /// Another client takes most of the store's time, so that the store is the limit, and not this thread.
    Neighbour,
}

/// Each request takes one `step_once`, which makes the store slow enough for one thread to flood it.
pub(crate) async fn run(name: &str, trouble: Trouble) {
    let seconds = env::var("FLOOD_SECONDS").map_or(60, |text| {
        text.parse().ok().filter(|seconds| *seconds > 0).expect("FLOOD_SECONDS is a number above 0")
    });
    let length = Duration::from_secs(seconds);
    let server = Server::start(name).await;
    let (store, _proxy) = server.store_away(ROUND_TRIP).await;
    let router = taking(Kind::StepOnce, store);
    let finished: Vec<_> = (0..FINISHED_KEYS).map(|_| new_key()).collect();
    let first_runs = join_all(finished.iter().map(|key| send_quietly(&router, *key))).await;
    assert!(first_runs.iter().all(StatusCode::is_success));
    let neighbour = (trouble == Trouble::Neighbour).then(|| server.start_neighbour());
    let capacity = capacity(name, &router).await;
    if trouble == Trouble::Pause {
        tokio::spawn(sleep(length / 6).map(|()| thread::sleep(PAUSE)));
    }

    let mut finished = finished.into_iter().cycle();
    let ((), (new_keys, _), (replays, _)) = join3(
        overload(&router, capacity, length),
        offer(QUIET_RATE, length, || send_quietly(&router, new_key())),
        offer(QUIET_RATE, length, || send_quietly(&router, finished.next().unwrap())),
    )
    .await;
    drop(neighbour);
    for (kind, answers) in [("new keys", new_keys), ("replays", replays)] {
        let refused = answers.iter().filter(|answer| !answer.status.is_success()).count();
        let (all, percent) = (answers.len(), 100.0 * refused as f64 / answers.len() as f64);
        println!("  the quiet workspace's {kind}: {refused} of {all} refused, {percent:.1}%");
        print_by_status(&answers);
    }
}

fn send_quietly(router: &Router, key: u64) -> impl Future<Output = StatusCode> + use<> {
    let mut request = request(Some(key), BODY);
    request.headers_mut().insert(TENANT, HeaderValue::from_static("quiet"));
    let response = router.clone().oneshot(request);
    async { response.await.unwrap().status() }
}
