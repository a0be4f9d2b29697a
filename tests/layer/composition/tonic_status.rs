//! A rejection that a tonic service passes on with `?`.

use std::convert::Infallible;

use axum::{body::Body, extract::Request};
use tonic::Status;
use tower_idempotency::{Attempt, MemoryStore, OnFailure, RunError, Runner};

use crate::support::*;

fn call(key: &str) -> Request {
    request("POST /", &[("idempotency-key", key), ("content-type", "application/grpc")], "")
}

fn fields(reply: &Reply) -> [Option<&str>; 4] {
    ["grpc-status", "idempotency-rejection", "x-should-retry", "grpc-retry-pushback-ms"]
        .map(|name| reply.header(name))
}

#[tokio::test]
async fn a_steps_rejection_has_the_layers_own_code_and_metadata() {
    let app = App::new(builder().build().unwrap(), async |_, request: Request| {
        let attempt = request.extensions().get::<Attempt>().unwrap().clone();
        let service = async {
            attempt
                .step_once("sms", async || Err::<(), _>(Status::unavailable("no answer")))
                .await?;
            Ok::<_, Status>(())
        };
        service.await.unwrap_err().into_http::<Body>()
    });
    assert_eq!(fields(&app.send(call("k")).await), [Some("14"), None, None, None]);
    let unknown = app.send(call("k")).await;
    assert_eq!(fields(&unknown), [Some("9"), Some("outcome_unknown"), Some("false"), None]);
    assert!(unknown.header("idempotency-record-id").is_some());
}

#[tokio::test]
async fn a_jobs_rejection_that_asks_for_a_retry_is_not_saved_and_a_replayed_failure_asks_for_none()
{
    let link = Faulty::new(MemoryStore::new());
    let runner = Runner::new(link.clone());
    let app = App::new(builder().on_failure(OnFailure::Replay).build().unwrap(), move |_, _| {
        let runner = runner.clone();
        async move {
            match runner.run("jobs", "k", "", async |_| Ok::<_, Infallible>(())).await {
                Err(RunError::Rejected(rejection)) => Status::from(rejection),
                _ => Status::internal("a failure after the job"),
            }
            .into_http::<Body>()
        }
    });
    link.once(Call::Claim, Fault::DOWN);
    assert_eq!(
        fields(&app.send(call("k")).await),
        ["14", "store_unavailable", "true", "1000"].map(Some)
    );
    assert_eq!(fields(&app.send(call("k")).await), [Some("13"), None, None, None]);
    assert_eq!(fields(&app.send(call("k")).await), [Some("13"), None, Some("false"), Some("-1")]);
}

#[tokio::test]
async fn a_jobs_rejection_that_asks_for_a_retry_is_not_saved_at_the_end_of_a_stream() {
    for builder in [
        builder().on_failure(OnFailure::Replay),
        builder().on_failure(OnFailure::Reject),
        builder().record_if(|_| true),
    ] {
        let link = Faulty::new(MemoryStore::new());
        let runner = Runner::new(link.clone());
        let app = App::new(builder.build().unwrap(), move |_, _| {
            let runner = runner.clone();
            async move {
                let job = runner.run("jobs", "k", "", async |_| Ok::<_, Infallible>(()));
                let status = match job.await {
                    Err(RunError::Rejected(rejection)) => Status::from(rejection),
                    _ => Status::ok(""),
                };
                let ((frames, body), mut trailers) = (stream(), http::HeaderMap::new());
                status.add_header(&mut trailers).unwrap();
                frames.send(Ok(http_body::Frame::trailers(trailers))).unwrap();
                ([("content-type", "application/grpc")], body)
            }
        });
        link.once(Call::Claim, Fault::DOWN);
        for (status, runs) in [("14", 1), ("0", 2), ("0", 2)] {
            let trailers = app.send(call("k")).await.trailers.unwrap_or_default();
            let ended_with = trailers.get("grpc-status").map(|it| it.to_str().unwrap());
            assert_eq!((ended_with, app.runs()), (Some(status), runs));
        }
    }
}
