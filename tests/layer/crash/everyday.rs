//! The recipe for tenants and errors of your own, as `docs/recipes.md` has it.

use axum::extract::State;
use axum::http::{HeaderValue, StatusCode, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use tower_idempotency::{
    Attempt, BoxStore, ConfigError, IdempotencyLayer, Rejection, StepError, Workspace,
};

#[derive(Clone)]
struct TenantId(u64); // Your authentication, outside the layer, puts this on the request.

struct ApiError(StatusCode, String);

impl ApiError {
    fn render<B: From<String>>(&self) -> Response<B> {
        let mut response = Response::new(json!({ "error": self.1 }).to_string().into());
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        *response.status_mut() = self.0;
        response
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        self.render()
    }
}

impl From<&Rejection> for ApiError {
    fn from(rejection: &Rejection) -> Self {
        Self(rejection.status(), rejection.to_string()) // It starts with the stable code.
    }
}

impl<E: Into<ApiError>> From<StepError<E>> for ApiError {
    fn from(error: StepError<E>) -> Self {
        match error {
            StepError::Failed(error) => error.into(),
            StepError::Rejected(rejection) => Self::from(&rejection),
            _ => Self(StatusCode::INTERNAL_SERVER_ERROR, "a step failed".into()),
        }
    }
}

async fn pay(State(bank): State<Bank>, attempt: Attempt) -> Result<String, ApiError> {
    // An `async` closure can lend its key to the call.
    Ok(attempt.step("charge", async |key| bank.charge(&key).await).await?)
}

fn layer(store: BoxStore) -> Result<IdempotencyLayer<BoxStore>, ConfigError> {
    let tenant = Workspace::from_fn(|head| Some(head.extensions.get::<TenantId>()?.0.to_string()));
    IdempotencyLayer::builder(store, tenant)
        .render_rejection(|rejection| Some(ApiError::from(rejection).render()))
        .max_workspace_bytes(100 << 20) // Roughly, for each tenant, process and TTL. Then it gets 429.
        .build()
}

#[derive(Clone)]
struct Bank(tower_idempotency::testing::World);

impl Bank {
    async fn charge(&self, key: &str) -> Result<String, ApiError> {
        let charged = self.0.keyed_effect("charge", key).await;
        charged
            .map(|()| key.into())
            .map_err(|error| ApiError(StatusCode::BAD_GATEWAY, error.to_string()))
    }
}

#[tokio::test]
async fn it_passes_a_crash_test() {
    use tower_idempotency::testing::{CrashTest, World};

    let source = include_str!("everyday.rs");
    let recipe = &source
        [source.find("use axum").unwrap()..source.find("#[derive(Clone)]\nstruct Bank").unwrap()];
    super::manual::assert_shows("docs/recipes.md", &[recipe.trim_end()]);
    let app = |world: World| {
        let router = axum::Router::new().fallback(pay).layer(layer(world.store()).unwrap());
        router.layer(axum::Extension(TenantId(7))).with_state(Bank(world))
    };
    CrashTest::new(app).run(super::request).await.unwrap();
}

#[tokio::test]
async fn tenants_have_their_own_keys_and_every_error_has_the_applications_form() {
    use crate::support::{post, request, shop::shop};

    let layer = layer(BoxStore::new(tower_idempotency::MemoryStore::new())).unwrap();
    let (app, calls) = shop(layer, async |_, attempt: Attempt, calls| {
        let send = async || calls.make("sms").await.and(Err(StatusCode::BAD_GATEWAY));
        let send = async || send().await.map_err(|status| ApiError(status, "no answer".into()));
        Ok::<(), ApiError>(attempt.step_once("sms", send).await?)
    });
    let other_body = || request("POST /", &[("idempotency-key", "k")], "other");
    for (tenant, mut request, status) in
        [(1, post("k"), 502), (2, post("k"), 502), (1, post("k"), 412), (1, other_body(), 409)]
    {
        request.extensions_mut().insert(TenantId(tenant));
        let reply = app.send(request).await;
        assert_eq!((reply.status.as_u16(), reply.json()["error"].is_string()), (status, true));
        assert_eq!(reply.header("x-should-retry"), (status != 502).then_some("false"));
    }
    calls.are("sms sms");
}
