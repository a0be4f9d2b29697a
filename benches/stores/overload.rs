//! More new keys than the store can take, from callers who do not wait for each other.

use std::{collections::BTreeMap, time::Duration};

use axum::{Router, http::StatusCode};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};
use tower::ServiceExt;

use crate::{
    callers::new_key,
    servers::Server,
    steps::{Kind, taking},
    workload::{BODY, request},
};

pub(crate) const ROUND_TRIP: Duration = Duration::from_millis(40);
const TRIAL: Duration = Duration::from_secs(4);
const LENGTH: Duration = Duration::from_secs(60);

/// Each request takes one `step_once`.
pub(crate) async fn run(name: &str) {
    let server = Server::start(name).await;
    let (store, _proxy) = server.store_away(ROUND_TRIP).await;
    let router = taking(Kind::StepOnce, store);
    let capacity = capacity(name, &router).await;
    overload(&router, capacity, LENGTH).await;
}

pub(crate) async fn capacity(name: &str, router: &Router) -> f64 {
    let mut capacity = 0_f64;
    for callers in [100, 1000, 4000] {
        let rate = rate_of(router, callers).await;
        println!("{name}, {callers} at a time: {rate:.0}/s");
        capacity = capacity.max(rate);
    }
    capacity
}

/// Offers three times the capacity, and prints what came of it.
pub(crate) async fn overload(router: &Router, capacity: f64, length: Duration) {
    let (answers, in_time) = offer(3.0 * capacity, length, || send(router)).await;
    // A sender that fell behind offered less than it meant to.
    let offered = in_time as f64 / length.as_secs_f64();
    let useful = answers.iter().filter(|answer| answer.status.is_success() && answer.is_in_time);
    let useful = useful.count() as f64 / length.as_secs_f64();
    println!(
        "  offered {offered:.0}/s, {:4.2}× capacity; useful {useful:.0}/s, {:4.2}× capacity",
        offered / capacity,
        useful / capacity
    );
    print_by_status(&answers);
}

pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    /// From when it was due, so that a sender which falls behind hides nothing.
    took: Duration,
    is_in_time: bool,
}

/// Sends `rate` requests a second. Returns their answers, and how many were sent within `length`.
pub(crate) async fn offer<F>(
    rate: f64,
    length: Duration,
    mut send: impl FnMut() -> F,
) -> (Vec<Answer>, usize)
where
    F: Future<Output = StatusCode> + Send + 'static,
{
    let (start, gap) = (Instant::now(), Duration::from_secs_f64(1.0 / rate));
    let (mut requests, mut answers, mut in_time) = (JoinSet::new(), Vec::new(), 0);
    for due in (0..).map(|count| start + gap * count).take_while(|due| *due < start + length) {
        if due > Instant::now() {
            sleep_until(due).await;
        }
        let status = send();
        in_time += usize::from(start.elapsed() < length);
        requests.spawn(async move {
            let status = status.await;
            Answer { status, took: due.elapsed(), is_in_time: start.elapsed() < length }
        });
        answers.extend(std::iter::from_fn(|| requests.try_join_next()).map(Result::unwrap));
    }
    answers.extend(requests.join_all().await);
    (answers, in_time)
}

pub(crate) fn print_by_status(answers: &[Answer]) {
    let mut by_status = BTreeMap::<_, Vec<_>>::new();
    for answer in answers {
        by_status.entry(answer.status.as_u16()).or_default().push(answer.took);
    }
    for (status, mut times) in by_status {
        times.sort();
        let [p50, p99, longest] = [50, 99, 100].map(|at| times[(times.len() - 1) * at / 100]);
        println!(
            "  {status}: {:8}  p50 {p50:.1?}  p99 {p99:.1?}  longest {longest:.1?}",
            times.len()
        );
    }
}

/// Successes a second, from callers who each wait for their last answer.
async fn rate_of(router: &Router, callers: usize) -> f64 {
    let start = Instant::now();
    let call = |router: Router| async move {
        let mut successes = 0;
        while start.elapsed() < TRIAL {
            if send(&router).await.is_success() {
                successes += 1;
            } else {
                tokio::time::sleep(ROUND_TRIP).await;
            }
        }
        successes
    };
    let callers: JoinSet<u32> = (0..callers).map(|_| call(router.clone())).collect();
    f64::from(callers.join_all().await.into_iter().sum::<u32>()) / start.elapsed().as_secs_f64()
}

fn send(router: &Router) -> impl Future<Output = StatusCode> + use<> {
    let response = router.clone().oneshot(request(Some(new_key()), BODY));
    async { response.await.unwrap().status() }
}
