use std::{sync::Arc, time::Duration};

use redis::{Value, aio::ConnectionLike, cmd};

use super::{
    Inner, RedisStore, Replication, SCRIPT, classify,
    dial::patiently,
    link::{Link, Message},
    url,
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
}

impl RedisStoreBuilder {
    pub(super) fn new() -> Self {
        Self { prefix: "idempotency:".into(), replication: None }
    }

    /// What every key starts with. Default: `idempotency:`.
    pub fn key_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Counts a claim or a response as written only once `replicas` have it. If they do not within
    /// `timeout`, the call fails, and a new request gets 503.
    ///
    /// Without this, a failover loses the writes that had not reached the promoted replica, and
    /// their retries run again. With it, each write holds up the connection for one round trip to
    /// the replicas. Keep `timeout` below the layer's store timeout.
    pub fn wait_for_replicas(mut self, replicas: u32, timeout: Duration) -> Self {
        // Redis takes zero to mean for ever.
        let timeout_millis = (timeout.min(MAX_DURATION).as_millis() as u64).max(1);
        self.replication = (replicas > 0).then_some(Replication { replicas, timeout_millis });
        self
    }

    /// Connects, as [`RedisStore::connect`] does.
    ///
    /// # Errors
    ///
    /// If the URL or the password is wrong, or the server is out of reach or older than 7.0.
    pub async fn connect(self, url: &str) -> Result<RedisStore, StoreError> {
        let target = url::parse(url)?;
        let open = async || {
            let link = Link::open(target.clone()).await;
            link.map_err(|error| classify(error).context("cannot connect to Redis"))
        };
        let link = open().await?;
        // A `WAIT` blocks its connection, and must not hold up renewals.
        let renewals = match self.replication {
            Some(_) => open().await?,
            None => link.clone(),
        };
        self.finish(link, renewals).await
    }

    /// Uses a connection of the `redis` crate, version 1, that the application already has: a
    /// `ConnectionManager`, a `ClusterConnection` or a `MultiplexedConnection`.
    ///
    /// Reconnecting is up to that type. Do not run blocking commands on it, which would hold up
    /// lease renewals.
    ///
    /// # Errors
    ///
    /// If the server is out of reach or older than 7.0.
    pub async fn with_connection<C>(self, connection: C) -> Result<RedisStore, StoreError>
    where
        C: ConnectionLike + Clone + Send + Sync + 'static,
    {
        let link = Link::Borrowed(Arc::new(move || Box::new(connection.clone())));
        self.finish(link.clone(), link).await
    }

    async fn finish(self, link: Link, renewals: Link) -> Result<RedisStore, StoreError> {
        warn_of_eviction(&link).await;
        let store = RedisStore(Arc::new(Inner {
            link,
            renewals,
            prefix: self.prefix,
            replication: self.replication,
            script_hash: redis::Script::new(SCRIPT).get_hash().to_owned(),
        }));
        // Loads the script, and shows that this user may run it.
        let id = crate::store::RecordId::from_bytes([0; 16]);
        let probe = store.script(&store.0.link, &id, ("lookup", ""), None);
        match patiently(probe).await {
            Err(error) if error.detail().is_some_and(|detail| detail.contains("compiling")) => {
                Err(StoreError::misconfigured("Redis 7.0 or later is needed"))
            }
            result => result.map(|_| store.clone()).map_err(classify),
        }
    }
}

/// Reads `INFO`, because hosted servers forbid `CONFIG`.
async fn warn_of_eviction(link: &Link) {
    let reports = match patiently(link.send(Message::One(cmd("INFO").arg("memory")))).await {
        Ok(Value::Map(by_node)) => by_node.into_iter().map(|(_, report)| report).collect(),
        Ok(report) => vec![report],
        Err(error) => return tracing::debug!(%error, "cannot read the eviction policy of Redis"),
    };
    let reports = reports.into_iter().filter_map(|report| redis::from_redis_value(report).ok());
    let policy = reports.into_iter().find_map(|report: String| {
        let policy = report.lines().find_map(|line| line.strip_prefix("maxmemory_policy:"))?;
        (policy != "noeviction").then(|| policy.to_owned())
    });
    if let Some(policy) = policy {
        tracing::warn!(
            policy,
            "Redis may evict live records, whose retries would then run again; \
             set maxmemory-policy to noeviction"
        );
    }
}
