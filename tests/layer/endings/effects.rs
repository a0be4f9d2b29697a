//! A handler that fails after its effect.

use std::{io, panic::resume_unwind};

use axum::{extract::Request, response::IntoResponse};
use http::StatusCode;
use tokio::time::sleep;
use tonic::{
    Code, Status,
    transport::{Channel, Server, server::TcpIncoming},
};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_client::HealthClient,
    health_server::{Health, HealthServer},
};
use tower::{Layer, ServiceExt, service_fn};
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyStore, OnFailure, OnLapse, Recording,
};

use crate::support::*;

#[derive(Clone, Copy, Debug)]
enum Act {
    Succeed,
    Status(u16),
    /// A success or a failure with `Recording::Release`.
    Release(u16),
    Error,
    Panic,
}

/// What the next request finds.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Key {
    Free,
    Lapsed,
    Recorded,
    Failed,
}

fn attempt(request: &Request<impl Sized>) -> &Attempt {
    request.extensions().get().unwrap()
}

/// The summary of the reply, if there is one.
async fn send<St: IdempotencyStore>(
    layer: &IdempotencyLayer<St>,
    request: Request,
    is_marked: bool,
    act: Act,
) -> Option<String> {
    let handler = service_fn(move |request: Request<_>| async move {
        if is_marked {
            attempt(&request).mark_effect();
        }
        let status = |code| StatusCode::from_u16(code).unwrap();
        Ok(match act {
            Act::Succeed => format!("attempt {}", attempt(&request).number()).into_response(),
            Act::Status(code) => (status(code), "failed").into_response(),
            Act::Release(code) => (status(code), Recording::Release, "failed").into_response(),
            Act::Error => return Err(io::Error::other("failed")),
            Act::Panic => resume_unwind(Box::new(())),
        })
    });
    let response = tokio::spawn(layer.layer(handler).oneshot(request)).await.ok()?.ok()?;
    Some(Reply::read(response).await.summary())
}

async fn retry<St: IdempotencyStore>(layer: &IdempotencyLayer<St>) -> String {
    send(layer, post("k"), false, Act::Succeed).await.unwrap()
}

#[tokio::test]
async fn a_mark_turns_each_freed_key_into_a_lapse_and_changes_nothing_else() {
    use Key::*;
    let policies = [OnFailure::Release, OnFailure::Lapse, OnFailure::Replay, OnFailure::Reject];
    for (act, unmarked) in [
        (Act::Status(500), [Free, Lapsed, Recorded, Failed]),
        (Act::Status(503), [Free, Lapsed, Recorded, Failed]),
        (Act::Status(402), [Free, Free, Recorded, Failed]),
        (Act::Status(429), [Free, Free, Free, Failed]),
        (Act::Status(303), [Free, Free, Recorded, Failed]),
        (Act::Release(200), [Free; 4]),
        (Act::Release(500), [Free; 4]),
        (Act::Error, [Free, Lapsed, Failed, Failed]),
        (Act::Panic, [Free, Lapsed, Failed, Failed]),
    ] {
        for (on_failure, unmarked) in policies.into_iter().zip(unmarked) {
            let marked = if unmarked == Free { Lapsed } else { unmarked };
            for (is_marked, key) in [(false, unmarked), (true, marked)] {
                for on_lapse in [OnLapse::TakeOver, OnLapse::Reject] {
                    let layer = builder().on_failure(on_failure).on_lapse(on_lapse);
                    let layer = layer.build().unwrap();
                    let first = send(&layer, post("k"), is_marked, act).await;
                    let expected = match (key, on_lapse) {
                        (Free, _) => "200 attempt 1".into(),
                        (Lapsed, OnLapse::TakeOver) => "200 attempt 2".into(),
                        (Lapsed, _) => "412 outcome_unknown".into(),
                        (Recorded, _) => first.unwrap() + " (replay)",
                        (Failed, _) => "412 original_failed".into(),
                    };
                    let case = (act, on_failure, on_lapse, is_marked);
                    assert_eq!(retry(&layer).await, expected, "{case:?}");
                }
            }
        }
    }
}

#[tokio::test]
async fn the_key_stays_bound_through_later_failures_that_mark_nothing() {
    let layer = builder().build().unwrap();
    send(&layer, post("k"), true, Act::Status(500)).await;
    for act in [Act::Status(400), Act::Release(200), Act::Error, Act::Panic] {
        send(&layer, post("k"), false, act).await;
        let other = request("POST /", &[("idempotency-key", "k")], "another payload");
        assert_eq!(send(&layer, other, false, Act::Succeed).await.unwrap(), "409 key_reused");
    }
    assert_eq!(retry(&layer).await, "200 attempt 6");
}

#[tokio::test(start_paused = true)]
async fn a_store_fault_does_not_erase_the_mark() {
    for (call, fault) in [(Call::Abandon, Fault::DOWN), (Call::Claim, Fault::LoseReply)] {
        let link = Faulty::new(ModelStore::default());
        let layer = layer(link.clone());
        send(&layer, post("k"), true, Act::Status(500)).await;
        link.once(call, fault);
        send(&layer, post("k"), false, Act::Status(500)).await;
        sleep(5 * SECOND).await;
        let reply = retry(&layer).await;
        assert!(["200 attempt 2", "200 attempt 3"].contains(&&*reply), "{call:?}: {reply}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_as_the_record_expires_is_still_told_to_the_retry() {
    let app = App::new(builder().ttl(100 * SECOND).build().unwrap(), async |run, request| {
        if run == 1 {
            attempt(&request).mark_effect();
            sleep(99 * SECOND).await;
            return Err(StatusCode::BAD_GATEWAY);
        }
        Ok(format!("attempt {}", attempt(&request).number()))
    });
    app.send(post("k")).await.is("502 ");
    sleep(3 * SECOND).await;
    app.send(post("k")).await.is("200 attempt 2");
}

#[tokio::test(start_paused = true)]
async fn a_panic_after_the_caller_left_lapses_where_it_would_have_freed_the_key() {
    for (on_failure, retry) in [
        (OnFailure::Release, "200 attempt 2"),
        (OnFailure::Lapse, "200 attempt 2"),
        (OnFailure::Replay, "412 original_failed"),
        (OnFailure::Reject, "412 original_failed"),
    ] {
        let layer = builder().on_failure(on_failure).build().unwrap();
        let app = App::new(layer, async |run, request| {
            if run == 1 {
                sleep(SECOND).await;
                resume_unwind(Box::new(()));
            }
            format!("attempt {}", attempt(&request).number())
        });
        app.start_and_leave(post("k")).await;
        sleep(2 * SECOND).await;
        app.send(post("k")).await.is(retry);
    }
}

/// Fails every call with the attempt's number, in the headers or in the trailers.
struct Failing;

fn fail(request: tonic::Request<HealthCheckRequest>) -> Status {
    let attempt = request.extensions().get::<Attempt>().unwrap();
    let number = attempt.number().to_string();
    match &*request.get_ref().service {
        "internal" => return Status::internal(number),
        "marked" => attempt.mark_effect(),
        _ => {}
    }
    Status::invalid_argument(number)
}

#[tonic::async_trait]
impl Health for Failing {
    type WatchStream = futures_util::stream::BoxStream<'static, tonic::Result<HealthCheckResponse>>;

    async fn check(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> tonic::Result<tonic::Response<HealthCheckResponse>> {
        Err(fail(request))
    }

    async fn watch(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> tonic::Result<tonic::Response<Self::WatchStream>> {
        // The mark comes after the response's head.
        let stream = futures_util::stream::once(async { Err(fail(request)) });
        Ok(tonic::Response::new(Box::pin(stream)))
    }
}

#[tokio::test]
async fn a_tonic_method_can_fail_after_its_effect() {
    for (on_failure, service, numbers) in [
        (OnFailure::Release, "marked", ["1", "2"]),
        (OnFailure::Release, "internal", ["1", "1"]),
        (OnFailure::Lapse, "internal", ["1", "2"]),
        (OnFailure::Lapse, "invalid", ["1", "1"]),
    ] {
        let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let url = format!("http://{}", incoming.local_addr().unwrap());
        let server = Server::builder()
            .layer(builder().on_failure(on_failure).build().unwrap())
            .add_service(HealthServer::new(Failing));
        tokio::spawn(server.serve_with_incoming(incoming));
        let channel = Channel::from_shared(url).unwrap().connect().await.unwrap();
        let mut client = HealthClient::new(channel);
        let call = |key: &str| {
            let mut request = tonic::Request::new(HealthCheckRequest { service: service.into() });
            request.metadata_mut().insert("idempotency-key", key.parse().unwrap());
            request
        };
        let code = if service == "internal" { Code::Internal } else { Code::InvalidArgument };
        for number in numbers {
            let unary = client.check(call("check")).await.unwrap_err();
            let mut stream = client.watch(call("watch")).await.unwrap().into_inner();
            for status in [unary, stream.message().await.unwrap_err()] {
                let case = (on_failure, service);
                assert_eq!((status.code(), status.message()), (code, number), "{case:?}");
            }
        }
    }
}
