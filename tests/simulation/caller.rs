//! One request or job, from its caller to its handler and back.

use std::{io, panic::AssertUnwindSafe, sync::Arc};

use axum::body::Body;
use futures_util::{FutureExt, StreamExt, stream};
use http::{Request, Response};
use tokio::time::{sleep, timeout};
use tower::{Layer, ServiceExt, service_fn};
use tower_idempotency::{Attempt, IdempotencyLayer, IdempotencyStore, Rejection, RunError, Runner};

use crate::{
    access::Access,
    handler::Handler,
    history::{Answer, Ask, Entry, RequestLog, Said, body_of},
    middleware,
    plan::{Fate, Plan},
    support::Reply,
    world::{Instance, Planted},
};

pub(crate) async fn call(instance: Instance, plan: Plan) {
    let link = instance.layer.store().link.clone();
    let world = link.world.clone();
    let request = world.log(|history, now| {
        history.requests.push(RequestLog::new(plan.ask, now));
        history.requests.len() - 1
    });
    let handler = Handler { link, plan, request, claim: Arc::default() };
    let claim = handler.claim.clone();
    let (exchange, release_bug) = match plan.ask.entry {
        Entry::Layer => (send(instance.layer, handler).boxed(), Planted::ReleaseOnDisconnect),
        Entry::Runner => (run_job(instance.runner, handler).boxed(), Planted::ReleaseOnCancel),
    };

    match timeout(plan.patience, AssertUnwindSafe(exchange).catch_unwind()).await {
        Ok(Ok(Some(said))) => world.log(|history, at| {
            history.answers.push(Answer { ask: plan.ask, at, said, is_probe: plan.is_probe });
        }),
        Ok(Ok(None)) => assert!(plan.fate == Fate::Error),
        Ok(Err(_)) => assert!(plan.fate == Fate::Panic),
        Err(_) => {
            assert!(!plan.is_probe);
            world.log(|history, now| history.requests[request].caller_left = Some(now));
            if let Some(claim) = claim.get().filter(|_| world.has(release_bug)) {
                world.store.release(claim).await.unwrap();
            }
        }
    }
}

/// Returns `None` if the service fails.
async fn send(layer: IdempotencyLayer<Access>, handler: Handler) -> Option<Said> {
    let (world, plan, index) = (handler.link.world.clone(), handler.plan, handler.request);
    let Ask { workspace, key, payload, .. } = plan.ask;
    let workspace = if world.has(Planted::SharedWorkspace) { 0 } else { workspace };
    let request = Request::post("/")
        .header("workspace", u16::from(workspace))
        .header("idempotency-key", u16::from(key))
        .body(payload.to_string())
        .unwrap();
    let service = layer.layer(service_fn(move |request: Request<_>| {
        let attempt: &Attempt = request.extensions().get().unwrap();
        handler.run(attempt.clone()).map(move |(run, fate)| respond(Plan { fate, ..plan }, run))
    }));
    let response = match plan.shielded_work {
        None => service.oneshot(request).await,
        Some(work) => {
            let lacks_shield = world.has(Planted::NoShield);
            let middleware = service_fn(move |request| {
                middleware::around(world.clone(), index, work, service.clone().oneshot(request))
            });
            if lacks_shield {
                middleware.oneshot(request).await
            } else {
                layer.shield().layer(middleware).oneshot(request).await
            }
        }
    };
    let reply = Reply::try_read(response.ok()?).await.ok()?;
    Some(match reply.extensions.get::<Rejection>() {
        Some(rejection) => {
            Said::Rejection { kind: rejection.kind(), should_retry: reply.should_retry() }
        }
        None => Said::Response {
            run: reply.header("run").unwrap().parse().unwrap(),
            status: reply.status.as_u16(),
            body: reply.text().to_owned(),
            is_replay: reply.is_replay(),
        },
    })
}

fn respond(plan: Plan, run: usize) -> io::Result<Response<Body>> {
    let text = body_of(run);
    let (status, body) = match plan.fate {
        Fate::Error => return Err(io::Error::other("a simulated error")),
        Fate::Decline => (400, text.into()),
        Fate::Fail => (500, text.into()),
        Fate::Stream => {
            let halves = stream::iter([text[..9].to_owned(), text[9..].to_owned()]);
            let slowly = move |half| sleep(plan.work).map(|()| io::Result::Ok(half));
            (201, Body::from_stream(halves.then(slowly)))
        }
        Fate::Succeed | Fate::Panic | Fate::Hang => (201, text.into()),
    };
    Ok(Response::builder().status(status).header("run", run).body(body).unwrap())
}

/// A job has the same workspace, key and payload as a request, byte for byte. Its result is put in
/// a response's terms.
async fn run_job(runner: Runner<Access>, handler: Handler) -> Option<Said> {
    let (plan, claim) = (handler.plan, handler.claim.clone());
    let [workspace, key, payload] =
        [plan.ask.workspace, plan.ask.key, plan.ask.payload].map(|part| part.to_string());
    let job = move |attempt| {
        handler.run(attempt).map(|(run, fate)| match fate {
            Fate::Succeed | Fate::Stream => Ok((run, body_of(run))),
            _ => Err((run, body_of(run))),
        })
    };
    let (status, (run, body)) = match runner.run(workspace, key, payload, job).await {
        Ok(value) => (201, value),
        Err(RunError::Failed(error)) => (500, error),
        Err(ref error @ RunError::Rejected(ref rejection)) => {
            let should_retry = error.should_redeliver();
            return Some(Said::Rejection { kind: rejection.kind(), should_retry });
        }
        Err(_) => return None,
    };
    Some(Said::Response { run, status, body, is_replay: claim.get().is_none() })
}
