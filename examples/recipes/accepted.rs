//! Answers 202, and sees to it that the work is done.
//!
//! A 202 is saved like any success. If the handler only spawned a task and the process then died, every
//! retry would be told "accepted" while nothing happens. So the work is a tracked job, whose input is in
//! the store before the 202 is sent. Whatever then stops it, a reconciler on any instance finishes it, or
//! says that it needs a person.
//!
//! At shutdown, drain the layer and then the runner.

use std::{io, time::Duration};

use axum::{
    Router,
    http::StatusCode,
    response::{IntoResponse, Result},
    routing::post,
};
use tokio::sync::oneshot;
use tower_idempotency::{
    Attempt, ConfigError, IdempotencyStore, RunError, Runner, StepError, admin::Contents,
};

const JOB: &str = "export";
const ACCOUNT: &str = "demo";

/// `upload` stands for your provider. It takes an idempotency key and the report's name.
pub(crate) fn route<St: IdempotencyStore, Fut: Future<Output = io::Result<()>> + Send + 'static>(
    store: St,
    upload: impl Fn(String, String) -> Fut + Clone + Send + Sync + 'static,
) -> Result<Router, ConfigError> {
    let runner =
        Runner::builder(store).track_unfinished(Duration::from_secs(30 * 86_400)).build()?;
    let export = move |job: Attempt, report: String| async move {
        job.step("upload", |key| upload(key, report)).await
    };
    let work = export.clone();
    let resume = move |job: Attempt, report: String| async move {
        let report = job.input(report).await.map_err(StepError::Rejected)?;
        work(job, report).await
    };
    // The reconciler drops a try that takes longer than its deadline.
    let reconciler = runner.reconciler().deadline(Duration::from_secs(3600));
    tokio::spawn(reconciler.on(JOB, resume).run());

    let handler = async move |attempt: Attempt, report: String| -> Result<_> {
        // Every attempt of this request names the same job.
        let id = attempt.derive_key(JOB);
        start(runner.job(JOB), id.clone(), report, export).await?;
        Ok((StatusCode::ACCEPTED, id))
    };
    Ok(Router::new().route("/exports", post(handler)))
}

/// Returns once the job's input is in the store, and leaves the job running.
async fn start<St: IdempotencyStore, Fut>(
    jobs: Runner<St>,
    id: String,
    input: String,
    work: impl FnOnce(Attempt, String) -> Fut + Send + 'static,
) -> Result<()>
where
    Fut: Future<Output = Result<(), StepError<io::Error>>> + Send,
{
    let (record, runner) = (jobs.record_id(ACCOUNT, &id), jobs.clone());
    let (saved, is_saved) = oneshot::channel();
    let run = tokio::spawn(async move {
        let job = runner.run(ACCOUNT, id, input.clone(), |job| async move {
            let input = job.input(input).await.map_err(StepError::Rejected)?;
            // The 202 is an effect. Without the mark, a failure before the next step would erase the job.
            job.mark_effect();
            let _ = saved.send(());
            work(job, input).await
        });
        job.await
    });
    if is_saved.await.is_ok() {
        return Ok(());
    }
    let rejection = match run.await {
        // An earlier attempt of this request began the job, and it is done.
        Ok(Ok(())) => return Ok(()),
        Ok(Err(RunError::Rejected(it) | RunError::Failed(StepError::Rejected(it)))) => it,
        _ => return Err(StatusCode::INTERNAL_SERVER_ERROR.into()),
    };
    // Or it is still running. That counts only if it has saved its input.
    let seen = jobs.store().inspect(&record).await.ok().flatten();
    match seen.filter(|_| rejection.should_retry()).map(|seen| jobs.admin().read(&seen)) {
        Some(Ok(Contents::Steps(steps))) if !steps.is_empty() => Ok(()),
        _ => Err(rejection.into_response().into()),
    }
}

#[tokio::test(start_paused = true)]
async fn the_202_comes_first_and_a_job_that_dies_is_finished_without_its_caller() {
    use std::sync::{Arc, Mutex};

    use tower_idempotency::{IdempotencyLayer, MemoryStore, Workspace};

    let (store, tries) = (MemoryStore::new(), Arc::new(Mutex::new(Vec::new())));
    let log = tries.clone();
    let upload = move |key, report| {
        let log = log.clone();
        async move {
            tokio::time::sleep(Duration::from_secs(600)).await;
            log.lock().unwrap().push((key, report));
            if log.lock().unwrap().len() == 1 {
                std::panic::resume_unwind(Box::new(()));
            }
            Ok(())
        }
    };
    // Two layers that share no records: to the job, the second is a retry after a 202 that was not saved.
    let exports = route(store.clone(), upload).unwrap();
    let apps = [(); 2].map(|()| {
        exports.clone().layer(IdempotencyLayer::new(MemoryStore::new(), Workspace::single()))
    });
    for app in &apps {
        let request = http::Request::post("/exports").header("idempotency-key", "k");
        assert_eq!(crate::send(app, request, "sales").await.0, 202);
    }
    assert!(tries.lock().unwrap().is_empty());

    tokio::time::sleep(Duration::from_secs(3600)).await;
    assert!(store.unfinished(None, 10).await.unwrap().records().is_empty());
    let tries = tries.lock().unwrap();
    assert_eq!((tries.len(), &*tries[1].1, &tries[1]), (2, "sales", &tries[0]));
}

#[tokio::test]
async fn a_job_that_fails_before_its_first_step_is_still_listed() {
    let store = tower_idempotency::MemoryStore::new();
    let runner = Runner::builder(store.clone()).track_unfinished(crate::MONTH).build().unwrap();
    let fail = async |_, _| Err(StepError::Failed(io::ErrorKind::NotFound.into()));
    start(runner.job(JOB), "id".into(), "sales".into(), fail).await.unwrap();
    runner.drain().await;
    assert_eq!(store.unfinished(None, 10).await.unwrap().records().len(), 1);
}

#[cfg(feature = "testing")]
#[tokio::test]
async fn no_crash_leaves_an_accepted_export_undone() {
    use futures_util::TryFutureExt;
    use tower_idempotency::{
        IdempotencyLayer, Workspace,
        testing::{CrashTest, World},
    };

    let app = |world: World| {
        let (store, layer) =
            (world.store(), IdempotencyLayer::new(world.store(), Workspace::single()));
        let upload = move |key, _| world.keyed_effect("upload", key).err_into();
        route(store, upload).unwrap().layer(layer)
    };
    let request = || {
        http::Request::post("/exports")
            .header("idempotency-key", "k")
            .body("sales".to_owned())
            .unwrap()
    };
    let is_done = |world: &World| world.count("upload") == 1;
    CrashTest::new(app).check("uploaded", is_done).run(request).await.unwrap();
}
