use std::{error::Error, sync::Arc, time::Duration};

use futures_util::{FutureExt, TryFutureExt};
use redis::{ConnectionAddr, RedisError, aio::ConnectionLike};

use super::{
    connection::Connection,
    dial::{Credentials, Dialer, Greeting},
    error::Failure,
    node::{Node, Settings},
    replicas::Replication,
    socket::{PATIENCE, within},
    store::RedisStore,
    topology::Topology,
    trial, url,
};
use crate::store::{MAX_DURATION, StoreError};

/// The settings of a [`RedisStore`].
///
/// ```no_run
/// # use std::time::Duration;
/// # async fn run() -> Result<(), tower_idempotency::store::StoreError> {
/// let store = tower_idempotency::RedisStore::builder()
///     .key_prefix("billing:idempotency:")
///     .wait_for_replicas(1, Duration::from_millis(500))
///     .connect("redis+sentinel://a.internal,b.internal,c.internal/mymaster")
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct RedisStoreBuilder {
    prefix: String,
    replication: Option<Replication>,
    credentials: Option<Credentials>,
}

impl RedisStore {
    /// Connects with the default settings.
    ///
    /// | URL | Names |
    /// |---|---|
    /// | `redis://[user:password@]host[:port][/db]` | one server, or any node of a Cluster |
    /// | `redis+cluster://[user:password@]host[:port],host...` | several nodes of a Cluster |
    /// | `redis+sentinel://[user:password@]host[:port],host.../name[/db]` | sentinels, and the primary's name and login |
    /// | `unix:///path` | one server, by its socket |
    ///
    /// Sentinels that need a login get it from `?sentinel_username=...&sentinel_password=...`.
    ///
    /// `rediss` in place of `redis` turns on TLS, with the system's roots or those in
    /// `SSL_CERT_FILE`. It makes aws-lc-rs the process's rustls provider, unless one is installed.
    /// With only the `redis-core` feature, TLS is whichever the application turns on in the `redis`
    /// crate.
    ///
    /// # Errors
    ///
    /// If the URL, the password or a permission is wrong, or the server is out of reach or older
    /// than 7.0.
    pub async fn connect(url: &str) -> Result<Self, StoreError> {
        Self::builder().connect(url).await
    }

    /// Starts a store with other settings, or on a connection that you already have.
    pub fn builder() -> RedisStoreBuilder {
        RedisStoreBuilder::new()
    }
}

impl RedisStoreBuilder {
    fn new() -> Self {
        Self { prefix: "idempotency:".into(), replication: None, credentials: None }
    }

    /// What every key starts with. Default: `idempotency:`.
    pub fn key_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Counts a claim, a step or a response as written only once `replicas` have it. If they do not within
    /// `timeout`, the call fails, and a new request gets 503.
    ///
    /// Without this, a failover loses the writes that had not reached the promoted replica, and
    /// their retries run again. With it, each batch of writes waits for the replicas, and a new
    /// key costs one more round trip, so that replays need not wait. Keep `timeout` below the layer's store timeout.
    ///
    /// Renewals never wait either. A replay can show a response that the replicas do not have yet.
    pub fn wait_for_replicas(mut self, replicas: u32, timeout: Duration) -> Self {
        // Redis takes zero to mean for ever.
        let timeout = timeout.clamp(Duration::from_millis(1), MAX_DURATION);
        self.replication = (replicas > 0).then_some(Replication { replicas, timeout });
        self
    }

    /// Asks `fetch` for the user name and password of each new connection, for passwords that
    /// change, such as IAM tokens. It has three seconds to answer. The user is `default` on a server
    /// without ACL users. Sentinels keep the URL's login.
    ///
    /// ```no_run
    /// # async fn run() -> Result<(), tower_idempotency::store::StoreError> {
    /// let store = tower_idempotency::RedisStore::builder()
    ///     .credentials(|| async {
    ///         let token = tokio::fs::read_to_string("/run/secrets/redis").await?;
    ///         std::io::Result::Ok(("app".to_owned(), token))
    ///     })
    ///     .connect("rediss://redis.internal")
    ///     .await?;
    /// # Ok(()) }
    /// ```
    pub fn credentials<F, Fut, E>(mut self, fetch: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(String, String), E>> + Send + 'static,
        E: Into<Box<dyn Error + Send + Sync>> + 'static,
    {
        self.credentials = Some(Credentials(Arc::new(move || fetch().map_err(E::into).boxed())));
        self
    }

    /// Connects, as [`RedisStore::connect`] does.
    ///
    /// # Errors
    ///
    /// If the URL, the password or a permission is wrong, or the server is out of reach or older
    /// than 7.0.
    pub async fn connect(self, url: &str) -> Result<RedisStore, StoreError> {
        let target = url::parse(url)?;
        let (mut tls_hosts, mut is_unchecked) = (Vec::new(), false);
        for address in target.addresses() {
            if let ConnectionAddr::TcpTls { host, insecure, .. } = address {
                tls_hosts.push(host.clone());
                is_unchecked |= insecure;
            }
        }
        if is_unchecked {
            tracing::warn!("with #insecure in its URL, the Redis server is not authenticated");
        }
        let has_tls = !tls_hosts.is_empty();
        let settings = self.into_settings(tls_hosts);
        if target.is_cluster {
            settings.dialer.note_cluster();
        }
        let topology = Topology::open(settings, target.places).await;
        let topology = topology.map_err(|error| cannot_connect(error, has_tls))?;
        trial::run(&topology).await?;
        Ok(RedisStore::on(topology))
    }

    /// Uses a connection of the `redis` crate, version 1, that the application already has: a
    /// `ConnectionManager`, a `ClusterConnection` or a `MultiplexedConnection`.
    ///
    /// Reconnecting is up to that type. Do not run blocking commands on it, which would hold up
    /// lease renewals.
    ///
    /// # Errors
    ///
    /// If a permission is missing, or the server is out of reach or older than 7.0. Also after
    /// [`wait_for_replicas`](Self::wait_for_replicas) or [`credentials`](Self::credentials), which
    /// need connections of the store's own.
    pub async fn with_connection<C>(self, connection: C) -> Result<RedisStore, StoreError>
    where
        C: ConnectionLike + Clone + Send + Sync + 'static,
    {
        if self.replication.is_some() {
            return Err(StoreError::misconfigured(
                "wait_for_replicas needs `connect`: on a shared connection it blocks lease renewals",
            ));
        }
        if self.credentials.is_some() {
            return Err(StoreError::misconfigured(
                "credentials needs `connect`: a connection that is passed in has its own login",
            ));
        }
        let greeting = within(PATIENCE, Greeting::ask(&mut connection.clone())).await;
        let is_one_server = greeting.as_ref().is_ok_and(|it| it.says("mode", "standalone"));
        let connection = Connection::Borrowed {
            lend: Arc::new(move || Box::new(connection.clone())),
            has_ifeq: Arc::new(greeting.is_ok_and(|it| it.has_ifeq()).into()),
        };
        let settings = Arc::new(self.into_settings(Vec::new()));
        let node = Arc::new(Node::on(&settings, connection, is_one_server));
        let topology = Topology::new(settings, vec![node]);
        trial::run(&topology).await?;
        Ok(RedisStore::on(topology))
    }

    fn into_settings(self, tls_hosts: Vec<String>) -> Settings {
        let dialer =
            Arc::new(Dialer { credentials: self.credentials, tls_hosts, ..Dialer::default() });
        Settings {
            prefix: self.prefix,
            replication: self.replication,
            dialer,
            late_claims: Default::default(),
        }
    }
}

fn cannot_connect(error: RedisError, has_tls: bool) -> StoreError {
    let message = error.to_string();
    let untrusted = ["UnknownIssuer", "CaUsedAsEndEntity", "self-signed", "self signed"];
    let is_cut_off =
        error.is_timeout() || (error.is_connection_dropped() && !error.is_connection_refusal());
    let hint = if untrusted.iter().any(|words| message.contains(words)) {
        " (its certificate is self-signed or has an unknown root: name the root in SSL_CERT_FILE, or \
         else end the URL with #insecure, which encrypts but lets anyone pose as the server)"
    } else if is_cut_off && !has_tls {
        " (if it takes only TLS, the URL must start with rediss://)"
    } else {
        ""
    };
    Failure::NotSent(error).into_error().context(format_args!("cannot connect to Redis{hint}"))
}
