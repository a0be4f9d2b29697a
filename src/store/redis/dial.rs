//! Opens a connection, and checks that it leads to the right server.

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, Mutex},
};

use futures_util::future::BoxFuture;
use redis::{
    ConnectionAddr, ConnectionInfo, ErrorKind, RedisConnectionInfo, RedisError, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
    cmd, from_redis_value, from_redis_value_ref,
};

use super::{
    error,
    sentinel::{Deposed, Sentinel},
    slots::{Address, Members, SlotMap},
    socket::{PATIENCE, connect, within},
    url::Place,
};
use crate::{BoxError, lock::lock, store::StoreErrorKind};

type Fetch = dyn Fn() -> BoxFuture<'static, Result<(String, String), BoxError>> + Send + Sync;

/// Gives the current user name and password.
#[derive(Clone)]
pub(super) struct Credentials(pub(super) Arc<Fetch>);

// Keeps `RedisStoreBuilder` unwind safe. It only carries the function, and has no state to break.
impl std::panic::UnwindSafe for Credentials {}
impl std::panic::RefUnwindSafe for Credentials {}

/// What all of a store's connections have in common.
#[derive(Default)]
pub(super) struct Dialer {
    pub(super) credentials: Option<Credentials>,
    /// The hosts that the URL names, if it asks for TLS.
    pub(super) tls_hosts: Vec<String>,
    /// `None` until a server shows that it is a Cluster's node.
    pub(super) cluster: Mutex<Option<Members>>,
    pub(super) deposed: Arc<Deposed>,
}

/// The reply to `HELLO`. Unlike `INFO` and `ROLE`, that needs no permission.
pub(super) struct Greeting(HashMap<String, Value>);

type Greeted = (MultiplexedConnection, Greeting);

impl Dialer {
    pub(super) fn is_cluster(&self) -> bool {
        lock(&self.cluster).is_some()
    }

    pub(super) fn note_cluster(&self) {
        lock(&self.cluster).get_or_insert_default();
    }

    pub(super) async fn dial(&self, place: &mut Place) -> RedisResult<(Greeted, Option<Sentinel>)> {
        let (sentinels, name, login) = match place {
            Place::Server(info) => return Ok((self.dial_server(info.clone()).await?, None)),
            Place::Sentinel { sentinels, name, primary } => (sentinels, name, primary),
        };
        let mut failure = (ErrorKind::EmptySentinelList, "no sentinel is named").into();
        for _ in 0..sentinels.len() {
            match self.dial_through(&sentinels[0], name, login).await {
                Ok((connection, sentinel)) => return Ok((connection, Some(sentinel))),
                Err(error) => failure = more_telling(failure, error),
            }
            // The one that answers stays first.
            sentinels.rotate_left(1);
        }
        Err(failure)
    }

    async fn dial_through(
        &self,
        info: &ConnectionInfo,
        name: &str,
        login: &RedisConnectionInfo,
    ) -> RedisResult<(Greeted, Sentinel)> {
        loop {
            let sentinel = Sentinel::connect(info, name, &self.deposed).await?;
            let primary = at(info, &sentinel.primary).set_redis_settings(login.clone());
            let connection = self.dial_server(primary).await?;
            if !sentinel.primary_is_deposed() {
                return Ok((connection, sentinel));
            }
        }
    }

    async fn dial_server(&self, info: ConnectionInfo) -> RedisResult<Greeted> {
        let mut connection = self.connect(self.with_login(info).await?).await?;
        let greeting = within(PATIENCE, Greeting::ask(&mut connection)).await?;
        if greeting.says("mode", "cluster") {
            self.note_cluster();
        }
        if self.is_cluster() {
            let slots = within(PATIENCE, cmd("CLUSTER").arg("SLOTS").query_async(&mut connection))
                .await
                .and_then(|reply| SlotMap::parse(&reply))?;
            lock(&self.cluster).get_or_insert_default().recognize(&slots.members)?;
        } else if greeting.says("role", "replica") {
            return Err((ErrorKind::Client, "the server is a replica, not a primary").into());
        }
        Ok((connection, greeting))
    }

    /// A Cluster may name its nodes by address, while their certificates name only the URL's host.
    /// A node that has that host's certificate is as well authenticated as the host itself.
    async fn connect(&self, info: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
        let refusal = match connect(info.clone(), None).await {
            Err(error) if self.is_cluster() && error.to_string().contains("certificate") => error,
            connected => return connected,
        };
        let ConnectionAddr::TcpTls { host, port, .. } = info.addr() else { return Err(refusal) };
        let Ok(address) = host.parse() else { return Err(refusal) };
        for name in self.tls_hosts.iter().filter(|name| *name != host) {
            match connect(at(&info, &(name.clone(), *port)), Some(address)).await {
                Err(error) if error.to_string().contains("certificate") => {}
                connected => return connected,
            }
        }
        Err(refusal)
    }

    async fn with_login(&self, info: ConnectionInfo) -> RedisResult<ConnectionInfo> {
        let Some(Credentials(fetch)) = &self.credentials else { return Ok(info) };
        let fetched = tokio::time::timeout(PATIENCE, fetch()).await;
        let (user, password) = (fetched.unwrap_or_else(|late| Err(late.into())))
            .map_err(|error| (ErrorKind::Client, "cannot get credentials", error.to_string()))?;
        let login = info.redis_settings().clone().set_username(user).set_password(password);
        Ok(info.set_redis_settings(login))
    }
}

impl Greeting {
    /// A server that refuses the command says nothing.
    pub(super) async fn ask(connection: &mut impl ConnectionLike) -> RedisResult<Self> {
        let reply = connection.req_packed_command(&cmd("HELLO")).await?;
        Ok(Self(from_redis_value(reply).unwrap_or_default()))
    }

    pub(super) fn says(&self, field: &str, word: &str) -> bool {
        self.text(field).is_some_and(|said| said == word)
    }

    /// Whether `SET` takes `IFEQ`, as it does from Valkey 8.1 and Redis 8.4.
    pub(super) fn has_ifeq(&self) -> bool {
        let version = self.text("version").unwrap_or_default();
        let mut numbers = version.split('.').map(|number| number.parse().unwrap_or(0_u32));
        let least = if self.says("server", "valkey") { 1 } else { 4 };
        (numbers.next(), numbers.next()) >= (Some(8), Some(least))
    }

    fn text(&self, field: &str) -> Option<String> {
        from_redis_value_ref(self.0.get(field)?).ok()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

/// Of two servers' errors, a wrong setting says more than a server that is down.
pub(super) fn more_telling(earlier: RedisError, later: RedisError) -> RedisError {
    if error::kind(&earlier) == StoreErrorKind::Misconfigured { earlier } else { later }
}

/// The same settings for another address.
pub(super) fn at(info: &ConnectionInfo, (other_host, other_port): &Address) -> ConnectionInfo {
    let mut address = info.addr().clone();
    match &mut address {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
            *port = *other_port;
            if !other_host.is_empty() {
                host.clone_from(other_host);
            }
        }
        _ => address = ConnectionAddr::Tcp(other_host.clone(), *other_port),
    }
    info.clone().set_addr(address)
}
