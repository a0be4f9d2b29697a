//! One request, from its caller to its handler and back.

use std::{
    future::pending,
    io,
    panic::AssertUnwindSafe,
    sync::{Arc, OnceLock},
    time::Duration,
};

use axum::body::Body;
use futures_util::{FutureExt, StreamExt, stream};
use http::{Request, Response};
use tokio::time::{sleep, timeout};
use tower::{Layer, ServiceExt, service_fn};
use tower_idempotency::{Attempt, IdempotencyLayer, IdempotencyStore, Rejection, store::Claim};

use crate::{
    history::{Answer, Ask, End, Run, Said, body_of},
    link::Link,
    support::Reply,
    world::{Planted, World},
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fate {
    Succeed,
    Stream,
    Fail,
    Error,
    Panic,
    Hang,
}

#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub(crate) ask: Ask,
    pub(crate) fate: Fate,
    pub(crate) work: Duration,
    /// How long until the caller hangs up.
    pub(crate) patience: Duration,
    pub(crate) is_probe: bool,
}

pub(crate) async fn call(layer: IdempotencyLayer<Link>, plan: Plan) {
    let (link, started) = (layer.store().clone(), Arc::new(OnceLock::new()));
    let (world, slot) = (link.world.clone(), started.clone());
    let handler = service_fn(move |request: Request<_>| {
        let (run, claim) = start_run(&link.world, plan.ask, request.extensions().get().unwrap());
        slot.set((run.index, claim)).expect("one request has one run");
        handle(link.clone(), plan, run)
    });
    let Ask { workspace, key, payload } = plan.ask;
    let request = Request::post("/")
        .header(
            "workspace",
            if world.has(Planted::SharedWorkspace) { 0 } else { u16::from(workspace) },
        )
        .header("idempotency-key", u16::from(key))
        .body(payload.to_string());
    let exchange = layer
        .layer(handler)
        .oneshot(request.unwrap())
        .then(async |response| Reply::try_read(response.ok()?).await.ok());

    match timeout(plan.patience, AssertUnwindSafe(exchange).catch_unwind()).await {
        Ok(Ok(Some(reply))) => world.log(|history, at| {
            let said = match reply.extensions.get::<Rejection>() {
                Some(rejection) => Said::Rejection(rejection.kind()),
                None => Said::Response {
                    run: reply.header("run").unwrap().parse().unwrap(),
                    status: reply.status.as_u16(),
                    body: reply.text().to_owned(),
                    is_replay: reply.is_replay(),
                },
            };
            history.answers.push(Answer { ask: plan.ask, at, said, is_probe: plan.is_probe });
        }),
        Ok(Ok(None)) => assert!(plan.fate == Fate::Error),
        Ok(Err(_)) => assert!(plan.fate == Fate::Panic),
        Err(_) => {
            assert!(!plan.is_probe);
            let left = world.log(|_, now| now);
            if let Some((_, claim)) =
                started.get().filter(|_| world.has(Planted::ReleaseOnDisconnect))
            {
                world.store.release(claim).await.unwrap();
            }
            // A claim that is under way still starts its handler.
            sleep(crate::world::LEASE).await;
            if let Some((index, _)) = started.get() {
                world.log(|history, _| history.runs[*index].caller_left = Some(left));
            }
        }
    }
}

/// Notes how a run ends, which is `Dropped` unless it says otherwise.
struct Running {
    world: Arc<World>,
    index: usize,
    end: End,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.world.log(|history, now| history.runs[self.index].end = Some((now, self.end)));
    }
}

fn start_run(world: &Arc<World>, ask: Ask, attempt: &Attempt) -> (Running, Claim) {
    let claim = world.latest_claim.lock().unwrap().take().unwrap();
    let log = world.log_claim(&claim, |_, _| {});
    let index = world.log(|history, started| {
        let attempt = attempt.number();
        history.runs.push(Run { ask, claim: log, attempt, started, end: None, caller_left: None });
        history.runs.len() - 1
    });
    (Running { world: world.clone(), index, end: End::Dropped }, claim)
}

async fn handle(link: Link, plan: Plan, mut run: Running) -> io::Result<Response<Body>> {
    sleep(plan.work).await;
    link.awake().await;
    run.end = match plan.fate {
        Fate::Succeed | Fate::Stream => End::Succeeded,
        Fate::Fail | Fate::Error | Fate::Panic => End::Failed,
        Fate::Hang => pending().await,
    };
    let text = body_of(run.index);
    let (status, body) = match plan.fate {
        Fate::Error => return Err(io::Error::other("a simulated error")),
        Fate::Panic => std::panic::resume_unwind(Box::new(())),
        Fate::Fail => (500, text.into()),
        Fate::Stream => {
            let halves = stream::iter([text[..9].to_owned(), text[9..].to_owned()]);
            let slowly = move |half| sleep(plan.work).map(|()| io::Result::Ok(half));
            (201, Body::from_stream(halves.then(slowly)))
        }
        Fate::Succeed | Fate::Hang => (201, text.into()),
    };
    Ok(Response::builder().status(status).header("run", run.index).body(body).unwrap())
}
