//! Steps in a tonic service.

use futures_util::stream::Empty;
use tonic::{
    Code, Request, Response, Status,
    transport::{Channel, Server, server::TcpIncoming},
};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_client::HealthClient,
    health_server::{Health, HealthServer},
};
use tower_idempotency::{Attempt, OnFailure};

use crate::support::{builder, shop::Calls};

#[tonic::async_trait]
impl Health for Calls {
    type WatchStream = Empty<Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let attempt: &Attempt = request.extensions().get().unwrap();
        let charge = attempt.step("charge", |_| self.make("charge")).await;
        charge.map_err(|_| Status::internal("no charge"))?;
        match attempt.step_once("sms", || self.fail_if(true, "sms")).await {
            Err(error) if error.is_outcome_unknown() => {
                attempt.supply_step("sms", String::new()).await.unwrap()
            }
            result => result.map_err(|_| Status::internal("no answer"))?,
        };
        Ok(Response::new(HealthCheckResponse { status: attempt.number() as i32 }))
    }

    async fn watch(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        Err(Status::unimplemented("not part of the test"))
    }
}

#[tokio::test]
async fn a_call_that_fails_in_a_step_once_is_not_replayed_but_resumed() {
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    let calls = Calls::default();
    let server = Server::builder()
        .layer(builder().on_failure(OnFailure::Replay).build().unwrap())
        .add_service(HealthServer::new(calls.clone()));
    tokio::spawn(server.serve_with_incoming(incoming));
    let mut client = HealthClient::new(Channel::from_shared(url).unwrap().connect().await.unwrap());
    for expected in [Err(Code::Internal), Ok(2), Ok(2)] {
        let mut request = Request::new(HealthCheckRequest::default());
        request.metadata_mut().insert("idempotency-key", "k".parse().unwrap());
        let answer = client.check(request).await;
        assert_eq!(
            answer.map(|reply| reply.into_inner().status).map_err(|status| status.code()),
            expected
        );
    }
    calls.are("charge sms");
}
