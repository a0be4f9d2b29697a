//! A service on two workers, and callers outside it who keep to their rate whatever it does.

use std::{
    collections::{BTreeMap, HashMap},
    pin::pin,
    sync::{Arc, Barrier, Mutex},
    thread,
    time::{Duration, Instant},
};

use axum::extract::Request;
use futures_util::future::join_all;
use tokio::runtime::{Builder, Runtime};
use tower_idempotency::{Attempt, BoxStore, IdempotencyStore};

use crate::support::{App, SECOND, layer, post, settled};

const WORKERS: usize = 2;

pub(super) struct Service {
    runtime: Option<Runtime>,
    app: App,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    runs: Mutex<HashMap<String, usize>>,
    blocked_until: Mutex<Option<Instant>>,
}

/// A request, and what became of it.
pub(super) struct Sent {
    pub(super) key: String,
    pub(super) at: Instant,
    pub(super) took: Duration,
    /// `200`, `200 (replay)`, or a rejection such as `503 overloaded`.
    pub(super) answer: String,
}

impl Service {
    pub(super) async fn connect(url: String) -> Self {
        Self::start(async move { BoxStore::connect(&url).await.unwrap() }).await
    }

    /// The store connects on the service's workers, so that its tasks stop when they do.
    pub(super) async fn start(
        store: impl Future<Output: IdempotencyStore> + Send + 'static,
    ) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(WORKERS).enable_all().build();
        let (runtime, state) = (runtime.unwrap(), Arc::new(State::default()));
        let shared = state.clone();
        let handler = move |_, request| std::future::ready(shared.handle(&request));
        let app = runtime.spawn(async { App::new(layer(store.await), handler) }).await.unwrap();
        Self { runtime: Some(runtime), app, state }
    }

    fn runtime(&self) -> &Runtime {
        self.runtime.as_ref().unwrap()
    }

    /// Stops the tasks, timers and sockets of the service, as a pause of its process does.
    pub(super) async fn pause(&self, length: Duration) {
        let all = Arc::new(Barrier::new(WORKERS));
        let hold = |_| {
            let all = all.clone();
            self.runtime().spawn(async move {
                all.wait();
                thread::sleep(length);
            })
        };
        join_all((0..WORKERS).map(hold)).await;
    }

    /// Each handler blocks its worker until this time is over, as it would on a lock.
    pub(super) async fn block_handlers(&self, length: Duration) {
        *self.state.blocked_until.lock().unwrap() = Some(Instant::now() + length);
        tokio::time::sleep(length).await;
    }

    /// Runs a key to its end.
    pub(super) async fn finish(&self, key: String) {
        let app = self.app.clone();
        let reply = self.runtime().spawn(async move { settled(|| app.send(post(&key))).await });
        assert_eq!(reply.await.unwrap().status, 200);
    }

    /// Sends `rate` requests a second for as long as `meanwhile` takes, and waits for their answers.
    pub(super) async fn offer<T>(
        &self,
        rate: u32,
        key: impl Fn(usize) -> String,
        meanwhile: impl Future<Output = T>,
    ) -> (Vec<Sent>, T) {
        let (mut calls, mut ticks) = (Vec::new(), tokio::time::interval(SECOND / rate));
        let mut meanwhile = pin!(tokio::time::timeout(120 * SECOND, meanwhile));
        let output = loop {
            tokio::select! {
                output = &mut meanwhile => break output.expect("the trouble ends"),
                _ = ticks.tick() => calls.push(self.runtime().spawn(self.send(key(calls.len())))),
            }
        };
        (join_all(calls).await.into_iter().map(Result::unwrap).collect(), output)
    }

    fn send(&self, key: String) -> impl Future<Output = Sent> + use<> {
        let (app, at) = (self.app.clone(), Instant::now());
        async move {
            let reply = app.send(post(&key)).await;
            let answer = match reply.status.as_u16() {
                200 if reply.is_replay() => "200 (replay)".into(),
                200 => "200".into(),
                _ => reply.summary(),
            };
            Sent { key, at, took: at.elapsed(), answer }
        }
    }

    /// Asserts how many keys have run, and that none ran twice.
    #[track_caller]
    pub(super) fn assert_ran_once(&self, keys: usize) {
        let runs = self.state.runs.lock().unwrap();
        assert_eq!((runs.len(), runs.values().max()), (keys, Some(&1)));
    }
}

impl State {
    /// A key that starts with `large` gets 8 MiB.
    fn handle(&self, request: &Request) -> Vec<u8> {
        let key = request.extensions().get::<Attempt>().unwrap().key_str().unwrap();
        *self.runs.lock().unwrap().entry(key.into()).or_default() += 1;
        let blocked_until = *self.blocked_until.lock().unwrap();
        if let Some(end) = blocked_until {
            thread::sleep(end.saturating_duration_since(Instant::now()));
        }
        vec![b'x'; if key.starts_with("large") { 8 << 20 } else { 256 }]
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

/// Asserts that there are such requests, and that each got this answer.
#[track_caller]
pub(super) fn assert_all<'a>(sent: impl IntoIterator<Item = &'a Sent>, answer: &str) {
    let mut counts = BTreeMap::<_, usize>::new();
    for sent in sent {
        *counts.entry(sent.answer.as_str()).or_default() += 1;
    }
    assert!(counts.keys().eq([&answer]), "expected only {answer:?}, and got {counts:?}");
}

/// Trouble that kept no caller waiting would prove nothing.
#[track_caller]
pub(super) fn assert_was_felt(sent: &[Sent], wait: Duration) {
    assert!(sent.iter().any(|sent| sent.took >= wait), "nobody waited for {wait:?}");
}
