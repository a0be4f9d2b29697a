//! A service that writes one order for each key, and counts its runs.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{
    Router,
    body::{Body, to_bytes},
    http::{Request, StatusCode},
    response::{IntoResponse, Response},
    routing::post,
};
use sqlx::{AssertSqlSafe, PgPool, postgres::PgConnectOptions, raw_sql};
use tower::{BoxError, ServiceExt};
use tower_idempotency::{Attempt, IdempotencyLayer, PostgresStore, Workspace, store::Statement};

use crate::driver::{Driver, Plan};

/// What the handler's transaction stores.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stores {
    Record,
    /// The handler fails after its step, so that every retry has to resume.
    Step,
}

#[derive(Clone)]
pub(crate) struct Shop {
    pub(crate) driver: Driver,
    pub(crate) stores: Stores,
    pub(crate) url: String,
    pub(crate) pool: PgPool,
    pub(crate) store: PostgresStore,
    pub(crate) lease: Duration,
    runs: Arc<AtomicUsize>,
    errors: Arc<Mutex<String>>,
}

/// A status and a body.
pub(crate) type Reply = (u16, String);

impl Shop {
    pub(crate) async fn open(url: String, driver: Driver, stores: Stores) -> Self {
        let options = url.parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
        let pool = PgPool::connect_with(options).await.unwrap();
        let store = PostgresStore::connect(&url).await.unwrap();
        let (runs, errors) = Default::default();
        let lease = Duration::from_secs(600);
        let shop = Self { driver, stores, url, pool, store, lease, runs, errors };
        shop.run("CREATE TABLE orders (id int); GRANT ALL ON orders TO PUBLIC").await;
        shop
    }

    /// Returns the number of rows.
    pub(crate) async fn run(&self, sql: &str) -> usize {
        raw_sql(AssertSqlSafe(sql)).fetch_all(&self.pool).await.unwrap().len()
    }

    /// How many orders there are, and how often the work that writes one has begun.
    pub(crate) async fn orders_and_runs(&self) -> (usize, usize) {
        (self.run("SELECT FROM orders").await, self.runs.load(SeqCst))
    }

    /// The answer once the order was written by this attempt.
    pub(crate) fn ordered_by(&self, attempt: u32) -> Reply {
        (if self.stores == Stores::Step { 502 } else { 201 }, format!("order {attempt}"))
    }

    #[track_caller]
    pub(crate) fn assert_met(&self, cause: &str) {
        let errors = self.errors.lock().unwrap();
        assert!(errors.contains(cause), "{errors}");
    }

    pub(crate) async fn order(&self, plan: &Plan, statement: &Statement) -> Result<(), BoxError> {
        let result = self.driver.order(&self.url, plan, statement).await;
        result.inspect_err(|error| *self.errors.lock().unwrap() += &format!("{error:?}"))
    }

    pub(crate) async fn send(&self, plan: Plan) -> Reply {
        self.send_with(|shop, statement| async move { shop.order(&plan, &statement).await }).await
    }

    /// Sends the one key to a handler whose transaction is `work`.
    pub(crate) async fn send_with<F, Fut>(&self, work: F) -> Reply
    where
        F: FnOnce(Self, Statement) -> Fut + Clone + Send + Sync + 'static,
        Fut: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let shop = self.clone();
        let layer = IdempotencyLayer::builder(self.store.clone(), Workspace::single());
        let layer = layer.lease(self.lease).store_timeout(self.lease / 5).build().unwrap();
        let handler = move |attempt| shop.handle(attempt, work);
        let app = Router::new().route("/", post(handler)).layer(layer);
        let request = Request::post("/").header("idempotency-key", "k").body(Body::empty());
        let (head, body) = app.oneshot(request.unwrap()).await.unwrap().into_parts();
        let body = to_bytes(body, usize::MAX).await.unwrap();
        (head.status.as_u16(), String::from_utf8(body.into()).unwrap())
    }

    async fn handle<Fut>(
        self,
        attempt: Attempt,
        work: impl FnOnce(Self, Statement) -> Fut,
    ) -> axum::response::Result<Response>
    where
        Fut: Future<Output = Result<(), BoxError>>,
    {
        let order = format!("order {}", attempt.number());
        let run = |statement| async {
            self.runs.fetch_add(1, SeqCst);
            work(self.clone(), statement).await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        };
        if self.stores == Stores::Step {
            let step = self.store.step(&attempt, "order", |pending| run(pending.statement(&order)));
            return Ok((StatusCode::BAD_GATEWAY, step.await?).into_response());
        }
        let response = (StatusCode::CREATED, order).into_response();
        let (statement, response) = self.store.commit_statement(&attempt, response).await?;
        run(statement).await?;
        Ok(response.into_response())
    }
}
