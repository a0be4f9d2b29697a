use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

use futures_util::future::join;
use tokio::task::JoinSet;
use tower_idempotency::{Attempt, IdempotencyLayer, IdempotencyStore, Workspace};

use crate::support::{App, SECOND, eventually, post, settled};

const CALLERS: usize = 8;

/// Callers that send pairs of duplicates, and retry when they are told to, while a test does
/// something to the store.
pub(crate) struct Load {
    app: App,
    state: Arc<State>,
    callers: JoinSet<()>,
}

#[derive(Default)]
struct State {
    next_key: AtomicUsize,
    is_over: AtomicBool,
    runs: Mutex<HashMap<String, usize>>,
    answers: Mutex<Vec<(String, String)>>,
}

impl Load {
    pub(crate) async fn start(store: impl IdempotencyStore) -> Self {
        // The lease outlasts any outage here, so that a second run has no excuse.
        let layer = IdempotencyLayer::builder(store, Workspace::single()).lease(300 * SECOND);
        let state = Arc::new(State::default());
        let counted = state.clone();
        let app = App::new(layer.store_timeout(SECOND).build().unwrap(), move |run, request| {
            let key = request.extensions().get::<Attempt>().unwrap().key_str().unwrap().to_owned();
            *counted.runs.lock().unwrap().entry(key).or_default() += 1;
            async move { format!("run {run}") }
        });
        let callers = (0..CALLERS).map(|_| call(app.clone(), state.clone())).collect();
        let load = Self { app, state, callers };
        load.progress().await;
        load
    }

    /// Waits until a hundred more keys are answered.
    pub(crate) async fn progress(&self) {
        let answered = || self.state.answers.lock().unwrap().len();
        let target = answered() + 100;
        eventually("the callers to get on", async || (answered() >= target).then_some(())).await;
    }

    /// Asserts that every key ran once, and still replays what its callers were told.
    pub(crate) async fn finish(self) {
        self.progress().await;
        self.state.is_over.store(true, SeqCst);
        self.callers.join_all().await;
        let answers = std::mem::take(&mut *self.state.answers.lock().unwrap());
        for (key, answer) in &answers {
            let replay = settled(|| self.app.send(post(key))).await;
            replay.is(&format!("200 {answer} (replay)"));
        }
        let runs = self.state.runs.lock().unwrap();
        assert_eq!((runs.len(), runs.values().max()), (answers.len(), Some(&1)));
    }
}

async fn call(app: App, state: Arc<State>) {
    while !state.is_over.load(SeqCst) {
        let key = state.next_key.fetch_add(1, SeqCst).to_string();
        let retry = || settled(|| app.send(post(&key)));
        let (left, right) = join(retry(), retry()).await;
        assert_eq!((left.status.as_u16(), left.text()), (200, right.text()));
        state.answers.lock().unwrap().push((key, left.text().to_owned()));
    }
}
