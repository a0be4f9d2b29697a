use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use axum::{Router, body::Body, extract::Request, response::IntoResponse};
use bytes::Bytes;
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::sync::{mpsc, watch};
use tower::ServiceExt;
use tower_idempotency::{
    IdempotencyLayer, IdempotencyLayerBuilder, IdempotencyStore, MemoryStore, Workspace,
};

use super::{Reply, eventually};

pub(crate) fn builder() -> IdempotencyLayerBuilder<MemoryStore> {
    IdempotencyLayer::builder(MemoryStore::new(), Workspace::single())
}

pub(crate) fn layer<St: IdempotencyStore>(store: St) -> IdempotencyLayer<St> {
    IdempotencyLayer::new(store, Workspace::single())
}

pub(crate) fn post(key: &str) -> Request {
    request("POST /", &[("idempotency-key", key)], "payload")
}

/// `line` is a method and a path.
pub(crate) fn request(line: &str, headers: &[(&str, &str)], body: impl Into<Body>) -> Request {
    let (method, path) = line.split_once(' ').unwrap();
    let builder = Request::builder().method(method).uri(path);
    let builder = headers
        .iter()
        .fold(builder, |builder, (name, value)| builder.header(*name, value.as_bytes()));
    builder.body(body.into()).unwrap()
}

/// A body of unknown length that the test feeds.
pub(crate) fn stream() -> (mpsc::UnboundedSender<io::Result<Frame<Bytes>>>, Body) {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let frames = futures_util::stream::poll_fn(move |cx| receiver.poll_recv(cx));
    (sender, Body::new(StreamBody::new(frames)))
}

/// One handler behind a layer, with its runs counted.
#[derive(Clone)]
pub(crate) struct App {
    pub(crate) router: Router,
    runs: Arc<AtomicUsize>,
}

impl App {
    /// The handler gets the number of its run, from 1.
    pub(crate) fn new<St, F, Fut>(layer: IdempotencyLayer<St>, handler: F) -> Self
    where
        St: IdempotencyStore,
        F: Fn(usize, Request) -> Fut + Clone + Send + Sync + 'static,
        Fut: Future<Output: IntoResponse> + Send + 'static,
    {
        let runs = Arc::new(AtomicUsize::new(0));
        let counter = runs.clone();
        let counted = move |request| handler(counter.fetch_add(1, SeqCst) + 1, request);
        Self { router: Router::new().fallback(counted).layer(layer), runs }
    }

    /// Answers `run N`.
    pub(crate) fn counting<St: IdempotencyStore>(layer: IdempotencyLayer<St>) -> Self {
        Self::new(layer, async |run, _| format!("run {run}"))
    }

    /// Answers `run N` once the gate is open.
    pub(crate) fn gated<St: IdempotencyStore>(layer: IdempotencyLayer<St>) -> (Self, Gate) {
        let gate = Gate::default();
        let held = gate.clone();
        let handler = move |run, _| {
            let held = held.clone();
            async move {
                held.pass().await;
                format!("run {run}")
            }
        };
        (Self::new(layer, handler), gate)
    }

    pub(crate) fn map(self, wrap: impl FnOnce(Router) -> Router) -> Self {
        Self { router: wrap(self.router), ..self }
    }

    pub(crate) fn runs(&self) -> usize {
        self.runs.load(SeqCst)
    }

    pub(crate) async fn until_runs(&self, runs: usize) {
        eventually("the handler to start", async || (self.runs() >= runs).then_some(())).await;
    }

    pub(crate) fn send(&self, request: Request) -> impl Future<Output = Reply> + use<> {
        let response = self.router.clone().oneshot(request);
        async move { Reply::read(response.await.unwrap()).await }
    }

    /// Sends a request, and returns once its handler has started.
    pub(crate) async fn start(&self, request: Request) -> tokio::task::JoinHandle<Reply> {
        let runs = self.runs();
        let call = tokio::spawn(self.send(request));
        self.until_runs(runs + 1).await;
        call
    }

    /// Sends a request, and hangs up once its handler has started.
    pub(crate) async fn start_and_leave(&self, request: Request) {
        let call = self.start(request).await;
        call.abort();
        assert!(call.await.unwrap_err().is_cancelled());
    }
}

/// Holds handlers until the test lets them go.
#[derive(Clone, Default)]
pub(crate) struct Gate(watch::Sender<bool>);

impl Gate {
    pub(crate) fn open(&self) {
        self.0.send_replace(true);
    }

    pub(crate) async fn pass(&self) {
        self.0.subscribe().wait_for(|is_open| *is_open).await.unwrap();
    }
}
