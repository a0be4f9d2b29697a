//! A real tonic client and server. The health service has a unary and a streaming method.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI32, Ordering::SeqCst},
    },
    vec::IntoIter,
};

use futures_util::stream::{Iter, iter};
use tonic::{
    Code, Request, Response, Status,
    transport::{Channel, Server, server::TcpIncoming},
};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_client::HealthClient,
    health_server::{Health, HealthServer},
};
use tower_idempotency::{OnFailure, Recording};

use crate::support::{Gate, builder, eventually};

/// Answers with the number of the run, as the request's `service` asks.
#[derive(Clone, Default)]
struct Counter {
    runs: Arc<AtomicI32>,
    gate: Gate,
}

impl Counter {
    fn run(&self) -> HealthCheckResponse {
        HealthCheckResponse { status: self.runs.fetch_add(1, SeqCst) + 1 }
    }
}

#[tonic::async_trait]
impl Health for Counter {
    type WatchStream = Iter<IntoIter<Result<HealthCheckResponse, Status>>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let run = self.run();
        match request.get_ref().service.as_str() {
            "fails" => return Err(Status::internal(format!("run {}", run.status))),
            "waits" => self.gate.pass().await,
            _ => {}
        }
        Ok(Response::new(run))
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let run = self.run();
        let fails = request.get_ref().service.ends_with("fails");
        let last = if fails { Err(Status::internal("broke")) } else { Ok(run) };
        let mut response = Response::new(iter(vec![Ok(run), last]));
        if request.get_ref().service.starts_with("acts") {
            response.extensions_mut().insert(Recording::Keep);
        }
        Ok(response)
    }
}

async fn start(on_failure: OnFailure) -> (HealthClient<Channel>, Counter) {
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    let counter = Counter::default();
    let server = Server::builder()
        .layer(builder().on_failure(on_failure).build().unwrap())
        .add_service(HealthServer::new(counter.clone()));
    tokio::spawn(server.serve_with_incoming(incoming));
    (HealthClient::new(Channel::from_shared(url).unwrap().connect().await.unwrap()), counter)
}

fn call(key: &str, service: &str) -> Request<HealthCheckRequest> {
    let mut request = Request::new(HealthCheckRequest { service: service.into() });
    request.metadata_mut().insert("idempotency-key", key.parse().unwrap());
    request
}

async fn watch(client: &mut HealthClient<Channel>, service: &str) -> (Vec<i32>, Code) {
    let mut stream = client.watch(call("watch", service)).await.unwrap().into_inner();
    let mut runs = Vec::new();
    loop {
        match stream.message().await {
            Ok(Some(message)) => runs.push(message.status),
            Ok(None) => return (runs, Code::Ok),
            Err(status) => return (runs, status.code()),
        }
    }
}

#[tokio::test]
async fn unary_and_streaming_calls_are_replayed() {
    let (mut client, _) = start(OnFailure::Release).await;
    for is_replay in [false, true] {
        let response = client.check(call("check", "")).await.unwrap();
        assert_eq!(response.metadata().contains_key("idempotent-replayed"), is_replay);
        assert_eq!(response.into_inner().status, 1);
        assert_eq!(watch(&mut client, "").await, (vec![2, 2], Code::Ok));
    }
}

#[tokio::test]
async fn a_non_zero_status_is_a_failure_in_the_headers_or_the_trailers() {
    for (on_failure, unary, streaming) in
        [(OnFailure::Release, [1, 2], [3, 4]), (OnFailure::Replay, [1, 1], [2, 2])]
    {
        let (mut client, _) = start(on_failure).await;
        for run in unary {
            let status = client.check(call("check", "fails")).await.unwrap_err();
            assert_eq!((status.code(), status.message()), (Code::Internal, &*format!("run {run}")));
        }
        for run in streaming {
            assert_eq!(watch(&mut client, "fails").await, (vec![run], Code::Internal));
        }
    }
}

#[tokio::test]
async fn a_handler_can_keep_a_call_that_fails_in_its_trailers() {
    let (mut client, _) = start(OnFailure::Release).await;
    for _ in 0..2 {
        assert_eq!(watch(&mut client, "acts, then fails").await, (vec![1], Code::Internal));
    }
}

#[tokio::test]
async fn rejections_arrive_as_grpc_statuses() {
    let (mut client, counter) = start(OnFailure::Reject).await;
    let mut first = client.clone();
    tokio::spawn(async move { first.check(call("k", "waits")).await });
    eventually("the first call", async || (counter.runs.load(SeqCst) == 1).then_some(())).await;
    client.check(call("failed", "fails")).await.unwrap_err();

    for (sent, code, rejection) in [
        (call("k", "waits"), Code::Aborted, "in_flight"),
        (call("k", "other"), Code::AlreadyExists, "key_reused"),
        (call("", ""), Code::InvalidArgument, "key_invalid"),
        (call("failed", "fails"), Code::FailedPrecondition, "original_failed"),
    ] {
        let status = client.check(sent).await.unwrap_err();
        assert_eq!(status.code(), code);
        assert_eq!(status.metadata().get("idempotency-rejection").unwrap(), rejection);
        assert!(status.message().contains("idempotency key"), "{status}");
    }
    assert_eq!(counter.runs.load(SeqCst), 2);
}
