//! A connection to one server, which is replaced at the first sign of trouble.

use std::{
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use redis::{
    Cmd, Pipeline, RedisError, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
    cmd,
};
use tokio::time::Instant;

use super::{
    dial::{Dialer, Greeting},
    error::{Failure, is_too_large},
    sentinel::Sentinel,
    socket::{PATIENCE, within},
    url::Place,
};
use crate::lock::lock;

pub(super) const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A server gives its role as it is dialled. So many checks after that are only a `PING`.
const CHECKS_WITHOUT_ROLE: u64 = 5;
const SLOWEST_BYTES_PER_SECOND: usize = 512 << 10;

type Lend = dyn Fn() -> Box<dyn ConnectionLike + Send> + Send + Sync;

#[derive(Clone)]
pub(super) enum Connection {
    Own(Arc<Redialer>),
    /// The application's connection, which recovers as well as its type does.
    Borrowed {
        lend: Arc<Lend>,
        has_ifeq: Arc<AtomicBool>,
    },
}

pub(super) struct Redialer {
    dialer: Arc<Dialer>,
    /// How long an answer may take.
    patience: Duration,
    open: Mutex<Option<Arc<Open>>>,
    /// Of the server that was last dialled.
    has_ifeq: AtomicBool,
    /// Held while dialling, so that many calls cause one dial.
    dialling: tokio::sync::Mutex<Dialling>,
}

struct Open {
    connection: MultiplexedConnection,
    sentinel: Option<Sentinel>,
}

struct Dialling {
    place: Place,
    last_failure: Option<(Instant, RedisError)>,
}

impl Connection {
    /// The first call dials.
    pub(super) fn new(dialer: Arc<Dialer>, place: Place, patience: Duration) -> Self {
        let dialling = Dialling { place, last_failure: None }.into();
        let (open, has_ifeq) = Default::default();
        Self::Own(Arc::new(Redialer { dialer, patience, open, has_ifeq, dialling }))
    }

    /// Whether `SET … IFEQ` is worth a try.
    pub(super) fn has_ifeq(&self) -> bool {
        self.ifeq().load(Relaxed)
    }

    /// A proxy, or the application's connection, may lead to other servers than the one that greeted.
    pub(super) fn note_no_ifeq(&self) {
        self.ifeq().store(false, Relaxed);
    }

    fn ifeq(&self) -> &AtomicBool {
        match self {
            Self::Own(redialer) => &redialer.has_ifeq,
            Self::Borrowed { has_ifeq, .. } => has_ifeq,
        }
    }

    /// Dials now, if the next call would have to.
    pub(super) async fn dial(&self) -> Result<(), Failure> {
        let Self::Own(redialer) = self else { return Ok(()) };
        redialer.open().await.map(drop)
    }

    /// The command, or its reply, carries a value of `bytes`.
    pub(super) async fn send(&self, command: &Cmd, bytes: usize) -> Result<Value, Failure> {
        let reply = match self {
            Self::Borrowed { lend, .. } => lend().req_packed_command(command).await,
            Self::Own(redialer) => {
                let open = redialer.open().await?;
                let mut connection = open.connection.clone();
                let reply = connection.send_packed_command(command);
                let reply = within(redialer.patience_for(bytes), reply).await;
                if reply.as_ref().map_or(true, spoils_connection) {
                    redialer.discard(&open);
                }
                reply
            }
        };
        Failure::unless_refused(Some(reply.map_err(|error| match error.code() {
            Some(_) => Failure::Refused(error),
            None => Failure::Unanswered(error),
        })?))
    }

    /// Returns a reply for each command, which may be an error.
    pub(super) async fn send_all(
        &self,
        commands: &Pipeline,
        bytes: usize,
    ) -> Result<Vec<Value>, Failure> {
        let replies = match self {
            Self::Borrowed { lend, .. } => {
                lend().req_packed_commands(commands, 0, commands.len()).await
            }
            Self::Own(redialer) => {
                let open = redialer.open().await?;
                let mut connection = open.connection.clone();
                let replies = connection.req_packed_commands(commands, 0, commands.len());
                let replies = within(redialer.patience_for(bytes), replies).await;
                if replies.as_ref().map_or(true, |replies| replies.iter().any(spoils_connection)) {
                    redialer.discard(&open);
                }
                replies
            }
        };
        replies.map_err(Failure::Unanswered)
    }

    pub(super) async fn ask(&self, command: Cmd) -> Result<Value, Failure> {
        self.send(&command, 0).await
    }

    /// The application's connection may have no timeout.
    pub(super) async fn ask_in_time(&self, command: Cmd) -> Result<Value, Failure> {
        let answer = within(PATIENCE * 3, async { Ok(self.ask(command).await) }).await;
        answer.map_err(Failure::Unanswered)?
    }
}

fn spoils_connection(reply: &Value) -> bool {
    let Value::ServerError(error) = reply else { return false };
    matches!(error.code(), "READONLY" | "NOAUTH") || is_too_large(&error.clone().into())
}

impl Redialer {
    fn patience_for(&self, bytes: usize) -> Duration {
        self.patience + Duration::from_secs((bytes / SLOWEST_BYTES_PER_SECOND) as u64)
    }

    async fn open(self: &Arc<Self>) -> Result<Arc<Open>, Failure> {
        match self.current() {
            Some(open) => Ok(open),
            None => Box::pin(self.replace(None)).await.map_err(Failure::NotSent),
        }
    }

    fn current(&self) -> Option<Arc<Open>> {
        let mut open = lock(&self.open);
        open.take_if(|open| open.sentinel.as_ref().is_some_and(Sentinel::primary_is_deposed));
        open.clone()
    }

    fn discard(&self, spoiled: &Arc<Open>) {
        lock(&self.open).take_if(|open| Arc::ptr_eq(open, spoiled));
    }

    /// Dials, unless there is already a connection other than `old`.
    async fn replace(self: &Arc<Self>, old: Option<&Arc<Open>>) -> RedisResult<Arc<Open>> {
        let asked_at = Instant::now();
        let mut dialling = self.dialling.lock().await;
        if let Some(open) = self.current()
            && !old.is_some_and(|old| Arc::ptr_eq(old, &open))
        {
            return Ok(open);
        }
        if let Some((failed_at, error)) = &dialling.last_failure
            && *failed_at > asked_at
        {
            return Err(error.clone());
        }
        let ((connection, greeting), sentinel) = (self.dialer.dial(&mut dialling.place).await)
            .inspect_err(|error| dialling.last_failure = Some((Instant::now(), error.clone())))?;
        self.has_ifeq.store(greeting.has_ifeq(), Relaxed);
        let open = Arc::new(Open { connection, sentinel });
        *lock(&self.open) = Some(open.clone());
        self.watch(Arc::downgrade(&open));
        Ok(open)
    }

    /// A primary that was deposed may go on taking writes, and an idle connection may go silent.
    /// Neither causes an error in time.
    fn watch(self: &Arc<Self>, open: Weak<Open>) {
        let redialer = Arc::downgrade(self);
        tokio::spawn(async move {
            for count in 1_u64.. {
                tokio::time::sleep(CHECK_INTERVAL).await;
                let Some((redialer, open)) = redialer.upgrade().zip(open.upgrade()) else { return };
                if let Err(error) = redialer.check(&open, count).await {
                    tracing::warn!(%error, "cannot reconnect to Redis");
                }
            }
        });
    }

    async fn check(self: &Arc<Self>, open: &Arc<Open>, count: u64) -> RedisResult<()> {
        let is_still_named = match open.sentinel.clone() {
            Some(mut sentinel) => sentinel.names_same_primary().await.ok(),
            None => Some(true),
        };
        if is_still_named == Some(false) || !self.answers_as_primary(open, count).await {
            self.discard(open);
        } else if is_still_named == Some(true) {
            return Ok(());
        }
        // While no sentinel answers, a sound connection stays in use.
        self.replace(Some(open)).await.map(drop)
    }

    async fn answers_as_primary(&self, open: &Open, count: u64) -> bool {
        let mut connection = open.connection.clone();
        // A Cluster's replica redirects every call by itself.
        if count <= CHECKS_WITHOUT_ROLE || self.dialer.is_cluster() {
            return within(self.patience, connection.req_packed_command(&cmd("PING")))
                .await
                .is_ok();
        }
        let greeting = within(self.patience, Greeting::ask(&mut connection)).await;
        greeting.is_ok_and(|greeting| !greeting.says("role", "replica"))
    }
}
