use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderName, Method, Response, StatusCode, request::Parts};

use super::{
    idempotency_layer::IdempotencyLayer, route::RouteBuilder, routes::Routes, settings::Settings,
};
use crate::{
    config_error::ConfigError,
    engine::{Engine, OnFailure, OnLapse, OnMismatch, OnStoreError},
    profile::{Profile, Rejection},
    request::{KeyCheck, Payload, Workspace},
    store::IdempotencyStore,
};

/// The settings of an [`IdempotencyLayer`].
///
/// ```
/// use std::time::Duration;
/// use tower_idempotency::{IdempotencyLayer, MemoryStore, OnLapse, Workspace};
///
/// let layer = IdempotencyLayer::builder(MemoryStore::new(), Workspace::credentials())
///     .require_key(true)
///     .ttl(Duration::from_secs(7 * 86_400))
///     .on_lapse(OnLapse::Reject)
///     .build()?;
/// # Ok::<_, tower_idempotency::ConfigError>(())
/// ```
#[must_use]
pub struct IdempotencyLayerBuilder<St> {
    store: St,
    workspace: Workspace,
    settings: Settings,
    routes: Vec<(String, RouteBuilder)>,
}

impl<St: IdempotencyStore> IdempotencyLayer<St> {
    /// Starts a layer with other settings.
    pub fn builder(store: St, workspace: Workspace) -> IdempotencyLayerBuilder<St> {
        IdempotencyLayerBuilder {
            store,
            workspace,
            settings: Settings::default(),
            routes: Vec::new(),
        }
    }
}

impl<St: IdempotencyStore> IdempotencyLayerBuilder<St> {
    /// Makes the layer.
    ///
    /// # Errors
    ///
    /// If a setting is out of range, or would leave every request unprotected or refused, or
    /// if a route's pattern is invalid or conflicts with another. Also if the store cannot
    /// [track](Self::track_unfinished) records, and is asked to.
    pub fn build(self) -> Result<IdempotencyLayer<St>, ConfigError> {
        self.settings.check(&self.store)?;
        let store = Arc::new(self.store);
        let engine = Engine::new(store.clone(), self.settings.engine());
        let rules = |settings: Settings| settings.into_rules(&engine, self.workspace.clone());
        let mut routes = Routes::new(rules(self.settings.clone()));
        for (pattern, route) in self.routes {
            let settings = route.over(self.settings.clone());
            settings.check(&store).map_err(|error| error.in_route(&pattern))?;
            routes.add(&pattern, rules(settings))?;
        }
        Ok(IdempotencyLayer::with_routes(store, routes))
    }

    /// The contract to start from. Every other setting wins over it, given before or after.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.settings.profile = profile;
        self
    }

    /// The methods to cover. Default: the profile's.
    ///
    /// The replay of a HEAD keeps `Content-Length`. A 101, or a 2xx to CONNECT, cannot be replayed, and
    /// gives retries 410 where it would be saved.
    pub fn methods(mut self, methods: impl IntoIterator<Item = Method>) -> Self {
        self.settings.methods = Some(methods.into_iter().collect());
        self
    }

    /// Covers only the requests that `predicate` accepts. The rest pass through.
    ///
    /// To choose by path, use [`route`](Self::route): inside a nested axum router, `head.uri` lacks the
    /// prefix, and a test of it silently covers nothing. `.cover_if(|_| false)` covers only the routes
    /// that say `cover(true)`.
    pub fn cover_if(mut self, predicate: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        self.settings.covers = Some(Arc::new(predicate));
        self
    }

    /// Gives the requests whose path fits `pattern` settings of their own.
    ///
    /// The pattern has axum's syntax, and is matched against the whole path as it was sent, with any
    /// prefix of `Router::nest`. Of two that fit, the more literal wins. A pattern has at most 25
    /// parameters. The layer looks up the route of every request, which allocates where patterns overlap,
    /// in a path with over three parameters, and with [`original_path`](Self::original_path).
    ///
    /// ```
    /// # use tower_idempotency::*;
    /// let layer = IdempotencyLayer::builder(MemoryStore::new(), Workspace::credentials())
    ///     .route("/v1/payouts/{id}", |route| route.require_key(true).on_failure(OnFailure::Lapse))
    ///     .route("/v1/files/{*path}", |route| route.payload(Payload::unread()))
    ///     .route("/v1/search", |route| route.cover(false))
    ///     .build()?;
    /// # Ok::<_, ConfigError>(())
    /// ```
    pub fn route(
        mut self,
        pattern: impl Into<String>,
        settings: impl FnOnce(RouteBuilder) -> RouteBuilder,
    ) -> Self {
        self.routes.push((pattern.into(), settings(RouteBuilder::new())));
        self
    }

    /// Takes the key from the request's head and body, in place of the key headers: an event's id,
    /// a form's hidden field or a `request_id` member. `None` means that the request has no key.
    ///
    /// The body of every covered request is then read first, up to
    /// [the limit](Self::max_request_bytes). Unless a key is [required](Self::require_key), a request
    /// whose id the closure cannot read runs unprotected.
    ///
    /// ```
    /// # use tower_idempotency::*;
    /// # let builder = IdempotencyLayer::builder(MemoryStore::new(), Workspace::single());
    /// let builder = builder.require_key(true).key_from(|_head, body| {
    ///     let json: serde_json::Value = serde_json::from_slice(body).ok()?;
    ///     Some(json["request_id"].as_str()?.to_owned())
    /// });
    /// ```
    pub fn key_from(
        mut self,
        find: impl Fn(&Parts, &[u8]) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.settings.key_from = Some(Arc::new(find));
        self
    }

    /// Refuses a key that `accepts` does not, or that is not UTF-8, with `key_invalid`. The caller
    /// reads "The idempotency key must be", and then `expected`.
    ///
    /// ```
    /// # use tower_idempotency::*;
    /// # let builder = IdempotencyLayer::builder(MemoryStore::new(), Workspace::single());
    /// let builder = builder.check_key("a UUID", |key| uuid::Uuid::try_parse(key).is_ok());
    /// ```
    pub fn check_key(
        mut self,
        expected: impl Into<String>,
        accepts: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.settings.key_check =
            Some(KeyCheck { expected: expected.into().into(), accepts: Arc::new(accepts) });
        self
    }

    /// The headers that may carry the key. Default: `Idempotency-Key` and `X-Idempotency-Key`.
    pub fn key_headers(mut self, names: impl IntoIterator<Item = HeaderName>) -> Self {
        self.settings.key_headers = names.into_iter().collect();
        self
    }

    /// Refuses a covered request that has no key, with `key_missing`. By default it passes
    /// through, except under [`Profile::webhook`].
    pub fn require_key(mut self, is_required: bool) -> Self {
        self.settings.requires_key = Some(is_required);
        self
    }

    /// Lets one key be used on several endpoints, as separate requests. An endpoint is the method,
    /// path, query and media type, as sent: a retry that spells its query otherwise runs again.
    /// Default: off.
    ///
    /// Changing this makes every live key new.
    pub fn keys_per_endpoint(mut self, is_per_endpoint: bool) -> Self {
        self.settings.keys_per_endpoint = is_per_endpoint;
        self
    }

    /// Supplies the path and query as the client sent them, for a router that rewrites the URI
    /// before the layer sees it. With the `axum` feature, the nesting of axum 0.8 needs none. That of
    /// axum 0.7 does, or two nested routers can get each other's responses.
    ///
    /// The host is not part of an endpoint. If it should be, include it here.
    pub fn original_path(
        mut self,
        path: impl Fn(&Parts) -> String + Send + Sync + 'static,
    ) -> Self {
        self.settings.path = Some(Arc::new(path));
        self
    }

    /// When two payloads are the same. Default: [`Payload::bytes`], but [`Profile::webhook`] ignores
    /// the body.
    pub fn payload(mut self, payload: Payload) -> Self {
        self.settings.payload = Some(payload);
        self
    }

    /// What a reused key gets. Default: [`OnMismatch::Reject`].
    pub fn on_mismatch(mut self, action: OnMismatch) -> Self {
        self.settings.engine.on_mismatch = action;
        self
    }

    /// What a failed run does to its key. Default: the profile's.
    pub fn on_failure(mut self, action: OnFailure) -> Self {
        self.settings.on_failure = Some(action);
        self
    }

    /// What a retry gets when the first run may have taken effect but left no record.
    /// Default: [`OnLapse::TakeOver`].
    pub fn on_lapse(mut self, action: OnLapse) -> Self {
        self.settings.engine.on_lapse = action;
        self
    }

    /// What a request gets when the store fails. Default: [`OnStoreError::Reject`].
    pub fn on_store_error(mut self, action: OnStoreError) -> Self {
        self.settings.engine.on_store_error = action;
        self
    }

    /// How long a duplicate waits for the first request before it gets `in_flight`. If the first
    /// frees the key, the duplicate runs. Default: no wait.
    pub fn wait_for_in_flight(mut self, at_most: Duration) -> Self {
        self.settings.engine.in_flight_wait = at_most;
        self
    }

    /// Which statuses are recorded. Any other is a [failure](Self::on_failure). Default: 2xx.
    ///
    /// A `grpc-status` is judged as the HTTP status that it stands for.
    ///
    /// ```
    /// # use tower_idempotency::*;
    /// # let builder = IdempotencyLayer::builder(MemoryStore::new(), Workspace::single());
    /// // A form that redirects when it has succeeded.
    /// let builder = builder.record_if(|status| status.is_success() || status == 303);
    /// ```
    pub fn record_if(
        mut self,
        predicate: impl Fn(StatusCode) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.settings.is_recorded = Some(Arc::new(predicate));
        self
    }

    /// Records a header or trailer that is left out by default: `Date`, `Set-Cookie`, request ids,
    /// trace context and rate-limit counters. Framing headers cannot be kept.
    pub fn keep_header(mut self, name: HeaderName) -> Self {
        self.settings.filter.set(name, true);
        self
    }

    /// Leaves a header or trailer out of the record. The first caller still gets it.
    pub fn omit_header(mut self, name: HeaderName) -> Self {
        self.settings.filter.set(name, false);
        self
    }

    /// The header that says `true` on a replay. Default: `Idempotent-Replayed`.
    pub fn replay_marker(mut self, name: HeaderName) -> Self {
        self.settings.replay_marker = Some(name);
        self
    }

    /// Sends replays without a marker, for a contract that has none.
    pub fn no_replay_marker(mut self) -> Self {
        self.settings.replay_marker = None;
        self
    }

    /// Where your API's rules for idempotency keys are published. Every rejection then links to it,
    /// in a `Link` header and as the problem's `type`.
    pub fn documentation_url(mut self, url: impl Into<String>) -> Self {
        self.settings.documentation = Some(url.into());
        self
    }

    /// Renders rejections. Where `render` returns `None`, the profile does.
    ///
    /// `X-Should-Retry`, `Retry-After`, `Location` and `Idempotency-Record-Id` are added where they
    /// apply and the response lacks them. A gRPC call always gets a gRPC status instead.
    ///
    /// ```
    /// # use tower_idempotency::*;
    /// # let builder = IdempotencyLayer::builder(MemoryStore::new(), Workspace::single());
    /// let builder = builder.render_rejection(|rejection| {
    ///     let body = serde_json::json!({ "message": rejection.detail() });
    ///     http::Response::builder()
    ///         .status(rejection.status())
    ///         .header("content-type", "application/json")
    ///         .body(body.to_string().into())
    ///         .ok()
    /// });
    /// ```
    pub fn render_rejection(
        mut self,
        render: impl Fn(&Rejection) -> Option<Response<Bytes>> + Send + Sync + 'static,
    ) -> Self {
        self.settings.render = Some(Arc::new(render));
        self
    }

    /// Encrypts the responses and steps that the layer stores. By default they are in the clear.
    #[cfg(feature = "encryption")]
    pub fn encrypt(mut self, keyring: crate::encryption::Keyring) -> Self {
        self.settings.engine.cipher = crate::encryption::Cipher::new(keyring);
        self
    }

    /// How long a record lasts from its key's first use, or from its latest step. Default: 24 hours,
    /// or four days under [`Profile::webhook`].
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.settings.ttl = Some(ttl);
        self
    }

    /// Keeps an unfinished record for this long after its last write, and gives it a
    /// [label](crate::admin::Label) that says whose it is. A reconciler can then find a half-done
    /// request and [resume](IdempotencyLayer::resume) it, whether or not its caller returns.
    /// Default: off, so that an unfinished record has only hashes, and expires with its TTL.
    ///
    /// The label holds the workspace, the key and the path as text, until the record is finished. It leaves
    /// out a workspace that is a credential, or part of one. A finished record lasts one TTL, and a time
    /// below the TTL counts as the TTL. A request that fails after an effect, or in a takeover, stays
    /// unfinished, even where [`on_failure`](Self::on_failure) or [`record_if`](Self::record_if) would
    /// record that. They still apply to a 4xx from a handler that knows what has been done: none of its
    /// steps failed, and in a takeover it has finished one that no earlier attempt had.
    ///
    /// The layer knows a credential by finding it in the request's headers. For any other, such as a Basic
    /// user name that serves as an API key, use [`Workspace::secret`].
    ///
    /// Turn it on only once every instance has 0.1.2 or later. An older one never runs a live tracked record as
    /// new, but cannot serve it properly either:
    ///
    /// | The older instance | A retry while the record runs | A retry once it has lapsed |
    /// |---|---|---|
    /// | on SQLite | 503 | 503 |
    /// | with steps, on Redis or PostgreSQL | 409 | 503, and the record keeps its label |
    /// | without steps, on Redis | 503 | 503 |
    /// | without steps, on PostgreSQL | 409 | runs as a takeover. The response and the label then stay for the longer time |
    ///
    /// On PostgreSQL a renewal moves the expiry only once half of this time has passed since the last other
    /// write, so choose a time that is well over twice your longest run.
    pub fn track_unfinished(mut self, keep_for: Duration) -> Self {
        self.settings.engine.tracked_for = Some(keep_for);
        self
    }

    /// How long a claim in a shared store outlives a process that stops renewing it. It does not
    /// limit a handler. Default: 30 seconds.
    ///
    /// A longer lease rides out longer pauses and outages. A shorter one frees keys sooner after a
    /// crash.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.engine.lease = lease;
        self
    }

    /// How long one store call may take, cut to a third of the lease in a shared store.
    /// Default: 5 seconds.
    pub fn store_timeout(mut self, timeout: Duration) -> Self {
        self.settings.engine.store_timeout = timeout;
        self
    }

    /// The largest body of a keyed request. Default: 32 MiB.
    ///
    /// The layer holds the body in memory. axum's `DefaultBodyLimit` does not apply to its read, but
    /// tower-http's `RequestBodyLimitLayer` does.
    pub fn max_request_bytes(mut self, limit: usize) -> Self {
        self.settings.max_request_bytes = limit;
        self
    }

    /// The largest response body that is recorded. A larger one reaches the first caller, and
    /// retries get `response_not_stored`. Default: 16 MiB.
    pub fn max_response_bytes(mut self, limit: usize) -> Self {
        self.settings.max_response_bytes = limit;
        self
    }

    /// How much memory the layer may hold in all: request bodies, responses that are being stored,
    /// and responses that their callers have not read yet. Default: 1 GiB.
    ///
    /// Past it a request gets `overloaded`, and a response reaches its first caller but is not kept.
    /// One workspace can take three quarters of it. Bodies of up to 16 KiB are not counted, and
    /// a response counts twice while it is recorded. So small requests are always served: limit
    /// connections to bound those. A layer and its clones share one budget.
    ///
    /// A request's body counts until the handler takes it, and all at once if its length is declared. A
    /// replay counts if it comes from Redis or SQL, or is decrypted. Canonical JSON, `Payload::from_fn` and
    /// `key_from` copy a body once if it came in several frames.
    pub fn max_buffered_bytes(mut self, limit: usize) -> Self {
        self.settings.engine.max_buffered_bytes = limit;
        self
    }

    /// How much one workspace may save within a [TTL](Self::ttl), so that it cannot fill the store for all.
    /// Past it, its new keys get 429 `workspace_full`. Replays, takeovers and running handlers go on.
    /// Default: no limit.
    ///
    /// It guards against accidents, and is too rough for billing:
    ///
    /// - Each instance counts for itself, from its start. So divide the share by the number of instances.
    /// - A record counts when its attempt ends: its response, its steps and 256 bytes. Requests that are
    ///   running then can pass the limit.
    /// - Bytes are forgotten an eighth of the layer's TTL at a time, however long their record is kept.
    /// - Each tenant of `per_header` or `per_host` has its own share. What a reconciler saves may not count.
    /// - It counts about 16,000 workspaces in under 2 MiB. Of more, it forgets those that have saved least.
    pub fn max_workspace_bytes(mut self, limit: usize) -> Self {
        self.settings.engine.max_workspace_bytes = Some(limit);
        self
    }

    /// How long each piece of detached work may last: a handler whose caller left, the recording of
    /// a stream, or the retries of a store write. Default: 10 minutes.
    ///
    /// At the deadline a handler is dropped, with the layers inside the shield, and its claim lapses. A
    /// stream goes on to its caller, and retries get 410. A write is given up, and its claim lapses.
    pub fn detached_deadline(mut self, deadline: Duration) -> Self {
        self.settings.engine.detached_deadline = deadline;
        self
    }

    /// How many handlers may go on after their callers have left, before new keys get `overloaded`.
    /// Default: 10,000. One workspace is refused at three quarters of it. `Workspace::single()` and
    /// `Workspace::named()` can take all of this, and of the memory budget.
    pub fn max_detached(mut self, limit: usize) -> Self {
        self.settings.engine.max_detached = limit;
        self
    }
}

impl<St> fmt::Debug for IdempotencyLayerBuilder<St> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IdempotencyLayerBuilder")
            .field("workspace", &self.workspace)
            .field("profile", &self.settings.profile)
            .finish_non_exhaustive()
    }
}
