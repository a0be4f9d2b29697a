//! Steady traffic at a third of the store's capacity, through pauses, slow commits and a stall. The
//! other histories check that the layer is safe. These check that it serves:
//!
//! - while the store answers in time, no request is refused;
//! - once it is back, a finished key replays at once, and never runs.

mod planted;
mod timeline;

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

use fastrand::Rng;
use futures_util::future::join_all;
use http::{Request, Response};
use planted::{Harm, Planted};
use timeline::Timeline;
use tokio::time::{Instant, sleep_until};
use tower::{Layer, ServiceExt, service_fn};
use tower_idempotency::{Attempt, IdempotencyLayer, OnStoreError, Outcome, Workspace};

use crate::{
    checker::{Verdict, require},
    support::SECOND,
    world::on_paused_time,
};

/// Keys below this are finished before the traffic starts.
const FINISHED: u32 = 50;

/// How long the layer may take to notice the store's return, for a replay and for a new key.
const AT_ONCE: Duration = Duration::from_millis(250);
const SOON: Duration = SECOND;

struct Exchange {
    key: u32,
    sent: Duration,
    answered: Duration,
    /// `None` if it was refused.
    outcome: Option<Outcome>,
}

async fn play(
    random: &mut Rng,
    timeline: &Timeline,
    harm: Option<Harm>,
) -> (Vec<Exchange>, Vec<u32>) {
    let (store, runs) = (Planted::new(harm), Arc::new(Mutex::new(Vec::new())));
    let on_store_error = random.choice([OnStoreError::Reject, OnStoreError::RunUnprotected]);
    let layer = IdempotencyLayer::builder(store.clone(), Workspace::single());
    let layer = layer.on_store_error(on_store_error.unwrap()).build().unwrap();
    let counted = runs.clone();
    let service = layer.layer(service_fn(move |request: Request<_>| {
        let key = request.extensions().get().and_then(Attempt::key_str).unwrap();
        counted.lock().unwrap().push(key.parse::<u32>().unwrap());
        async { Ok::<_, Infallible>(Response::new(String::new())) }
    }));
    let send = |key: u32| {
        let request = Request::post("/").header("idempotency-key", key).body(String::new());
        service.clone().oneshot(request.unwrap())
    };
    join_all((0..FINISHED).map(send)).await;
    runs.lock().unwrap().clear();

    let (start, replays_per_100) = (Instant::now(), random.choice([0, 50, 95]).unwrap());
    store.link.plan(timeline.faults(start));
    let mut calls = Vec::new();
    for (sent, new_key) in timeline.arrivals().zip(FINISHED..) {
        sleep_until(start + sent).await;
        let key = if random.u8(..100) < replays_per_100 { new_key % FINISHED } else { new_key };
        let response = send(key);
        calls.push(tokio::spawn(async move {
            let outcome = response.await.unwrap().extensions().get().copied();
            Exchange { key, sent, answered: start.elapsed(), outcome }
        }));
    }
    let exchanges = join_all(calls).await.into_iter().map(Result::unwrap).collect();
    (exchanges, runs.lock().unwrap().clone())
}

fn check(timeline: &Timeline, exchanges: &[Exchange], runs: &[u32]) -> Verdict {
    for it in exchanges {
        let meets_stall = |after| {
            (timeline.stall.as_ref())
                .is_some_and(|stall| it.answered >= stall.start && it.sent < stall.end + after)
        };
        if it.key < FINISHED {
            let has_run = matches!(it.outcome, Some(Outcome::Executed | Outcome::Unprotected));
            require(
                !has_run || meets_stall(Duration::ZERO),
                "a finished key ran while the store was up",
            )?;
        }
        let is_excused = meets_stall(if it.key < FINISHED { AT_ONCE } else { SOON });
        require(
            it.outcome.is_some() || is_excused,
            "a request was refused while the store was up",
        )?;
    }
    let executed = |it: &&Exchange| it.outcome.is_some_and(|outcome| outcome != Outcome::Replayed);
    require(
        exchanges.iter().filter(executed).count() == runs.len(),
        "a run that no caller heard of",
    )
}

fn simulate(seed: u64, harm: Option<Harm>) -> Result<(), (&'static str, Box<Timeline>)> {
    on_paused_time(seed, async |mut random| {
        let timeline = Timeline::draw(&mut random);
        let (exchanges, runs) = play(&mut random, &timeline, harm).await;
        check(&timeline, &exchanges, &runs).map_err(|violation| (violation, timeline.into()))
    })
}

/// A history here has thousands of requests, so only some seeds get one.
const EVERY: usize = 40;

#[test]
fn no_request_is_refused_without_cause() {
    for seed in crate::seeds().step_by(EVERY) {
        if let Err((violation, timeline)) = simulate(seed, None) {
            panic!("{timeline:#?}\nseed {seed}: {violation}");
        }
    }
}

#[test]
fn planted_harm_is_caught() {
    for (harm, symptom) in [
        (Harm::PauseIsOverload, "a request was refused while the store was up"),
        (Harm::ReplaysWaitForAGrant, "a request was refused while the store was up"),
        (Harm::ReplaysWaitForAGrant, "a finished key ran while the store was up"),
    ] {
        let shows =
            |seed: &u64| simulate(*seed, Some(harm)).is_err_and(|(found, _)| found == symptom);
        let seed = crate::SHORT_RUN.step_by(EVERY).find(shows);
        println!(
            "{harm:?} is caught by seed {}",
            seed.unwrap_or_else(|| panic!("{harm:?} went unnoticed"))
        );
    }
}
