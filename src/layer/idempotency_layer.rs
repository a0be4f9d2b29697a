use std::{error::Error, fmt, sync::Arc};

use http::Request;
use http_body::Body;
use tower_layer::Layer;

use super::{
    routes::Routes, rules::Rules, service::Idempotency, settings::Settings, shield::ShieldLayer,
};
use crate::{
    admin::Admin,
    engine::Engine,
    profile::Rejection,
    request::{RequestError, Unidentified, Workspace},
    store::{IdempotencyStore, RecordId},
};

/// Records the response to a keyed request, and replays it to every retry in place of a new run.
///
/// Clones share their state. See the [crate's front page](crate) for an example.
///
/// If a handler sends a sub-request through the layer, that shares the handler's claim only when it has
/// the handler's [`Attempt`](crate::Attempt), key, workspace and endpoint, and the handler is still
/// running. A running handler may make sub-requests during a drain too. One from another task needs the
/// `Attempt` in its extensions. If you copy extensions into a sub-request, leave out `OriginalUri`.
///
/// # gRPC
///
/// - The layer reads a keyed request to its end first, so send no key on a bidirectional stream. Under
///   `key_from`, leave that stream's route uncovered.
/// - A `Status` cannot carry a `Recording`. Take the `Attempt` from the request's extensions, and call
///   `mark_effect`.
/// - tonic turns a reply that it cannot encode, such as an oversized one, into a failure after the handler
///   has succeeded. `Recording::Keep` in the response's extensions prevents a second run.
/// - A retry gets `response_not_stored` if the reply ended without a status, or is compressed in a way
///   that the retry's `grpc-accept-encoding` does not list.
/// - Put a gRPC-Web layer outside. Inside, a failure at the end of its body looks like a success.
pub struct IdempotencyLayer<St> {
    pub(super) routes: Arc<Routes>,
    store: Arc<St>,
}

impl<St: IdempotencyStore> IdempotencyLayer<St> {
    /// A layer with the default profile and limits.
    pub fn new(store: St, workspace: Workspace) -> Self {
        let (store, settings) = (Arc::new(store), Settings::default());
        let engine = Engine::new(store.clone(), settings.engine());
        Self::with_routes(store, Routes::new(settings.into_rules(&engine, workspace)))
    }

    pub(super) fn with_routes(store: Arc<St>, routes: Routes) -> Self {
        Self { routes: Arc::new(routes), store }
    }

    /// A second layer, to go further out, which keeps the layers in between running when the caller
    /// hangs up. See [`ShieldLayer`].
    pub fn shield(&self) -> ShieldLayer {
        ShieldLayer::new(self.routes.clone())
    }

    /// Refuses new claims from now on, and waits until every open one has ended. Replays go on,
    /// and so do the keyed requests that a running handler makes to its own router, in its own
    /// task or with its [`Attempt`](crate::Attempt) in their extensions.
    ///
    /// Call it after the server's graceful shutdown, which does not wait for handlers whose callers
    /// have left. It can take as long as the
    /// [deadline](crate::IdempotencyLayerBuilder::detached_deadline) for such work and for its record, so
    /// put a timeout around it if you have less.
    ///
    /// ```no_run
    /// # use tower_idempotency::*;
    /// # async fn run(listener: tokio::net::TcpListener, router: axum::Router) -> std::io::Result<()> {
    /// # let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::single());
    /// axum::serve(listener, router.layer(layer.clone()))
    ///     .with_graceful_shutdown(async { _ = tokio::signal::ctrl_c().await })
    ///     .await?;
    /// layer.drain().await;
    /// # Ok(()) }
    /// ```
    pub async fn drain(&self) {
        self.routes.default.engine.drain().await;
    }

    /// The store, for [looking a key up](IdempotencyStore::lookup) or
    /// [forgetting it](IdempotencyStore::forget).
    pub fn store(&self) -> &St {
        &self.store
    }

    /// Reads and settles this layer's records, with its store, keyring and TTL.
    pub fn admin(&self) -> Admin<St> {
        Admin::with_settings(self.store.clone(), &self.routes.default.engine.settings)
    }

    pub(crate) fn shared_store(&self) -> Arc<St> {
        self.store.clone()
    }

    pub(crate) fn has_tracked_route(&self) -> bool {
        self.routes.has_tracked_route
    }

    /// The engine for the route that a path belongs to.
    pub(crate) fn engine_at(&self, path: &str) -> &Engine {
        &self.routes.at(path).engine
    }

    /// The id of the record that a request belongs to, under any settings.
    ///
    /// ```
    /// # use tower_idempotency::*;
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let layer = IdempotencyLayer::new(MemoryStore::new(), Workspace::credentials());
    /// let request = http::Request::post("/v1/messages")
    ///     .header("authorization", "Bearer acme")
    ///     .header("idempotency-key", "order-1")
    ///     .body(String::new())?;
    /// let id = layer.record_id(request).await?;
    /// assert_eq!(layer.store().lookup(&id).await?, None);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The rejection that the request would get, or `key_missing` if it would pass through. If a
    /// workspace's extractor would refuse it, `workspace_missing`.
    pub async fn record_id<B>(&self, request: Request<B>) -> Result<RecordId, Rejection>
    where
        B: Body,
        B::Error: Into<Box<dyn Error + Send + Sync>>,
    {
        let Rules { reader, engine, .. } = &**self.routes.of(&request);
        let (mut head, body) = request.into_parts();
        let key = reader.key(&head.method, &head.headers).filter(|_| reader.covers(&head));
        let mut key =
            key.unwrap_or_else(|| Err(reader.keys.missing())).map_err(Rejection::bad_request)?;
        let (identity, _) = reader.read(&mut key, &mut head, body, &engine.memory).await;
        identity.map(|identity| identity.id).map_err(|why| {
            Rejection::bad_request(match why {
                Unidentified::Keyless => reader.keys.missing(),
                Unidentified::Refused(error) => error,
                Unidentified::Answered(_) => RequestError::WorkspaceMissing,
            })
        })
    }
}

impl<S, St> Layer<S> for IdempotencyLayer<St> {
    type Service = Idempotency<S, St>;

    fn layer(&self, inner: S) -> Self::Service {
        Idempotency::new(inner, self.routes.clone())
    }
}

impl<St> Clone for IdempotencyLayer<St> {
    fn clone(&self) -> Self {
        Self { routes: self.routes.clone(), store: self.store.clone() }
    }
}

impl<St> fmt::Debug for IdempotencyLayer<St> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IdempotencyLayer")
            .field("workspace", &self.routes.default.reader.workspace)
            .field("settings", &self.routes.default.engine.settings)
            .finish_non_exhaustive()
    }
}
