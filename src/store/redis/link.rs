//! Keeps a working connection to whichever server is the primary.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use redis::{
    Cmd, ErrorKind, Pipeline, RedisError, RedisResult, ServerErrorKind, Value, aio::ConnectionLike,
};
use tokio::time::Instant;

use super::{
    dial::{Connection, Witness, dial},
    url::Target,
};
use crate::lock;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

type Lend = dyn Fn() -> Box<dyn ConnectionLike + Send> + Send + Sync;

#[derive(Clone)]
pub(super) enum Link {
    Own(Arc<Redialer>),
    /// The application's connection, which recovers as well as its type does.
    Borrowed(Arc<Lend>),
}

pub(super) struct Redialer {
    current: Mutex<Current>,
    /// Held while dialling, so that many failed calls cause one dial.
    dialling: tokio::sync::Mutex<Dialling>,
}

#[derive(Clone)]
struct Current {
    connection: Connection,
    generation: u64,
}

struct Dialling {
    target: Target,
    witness: Option<Witness>,
    last_failure: Option<(Instant, RedisError)>,
}

/// A command, perhaps with a `WAIT` behind it.
#[derive(Clone, Copy)]
pub(super) enum Message<'a> {
    One(&'a Cmd),
    Many(&'a Pipeline),
}

impl Link {
    pub(super) async fn open(mut target: Target) -> RedisResult<Self> {
        let (connection, witness) = dial(&mut target).await?;
        let redialer = Arc::new(Redialer {
            current: Mutex::new(Current { connection, generation: 0 }),
            dialling: Dialling { target, witness, last_failure: None }.into(),
        });
        tokio::spawn(watch(Arc::downgrade(&redialer)));
        Ok(Self::Own(redialer))
    }

    /// Sends once more if the connection proves dead, which every call is safe against.
    pub(super) async fn send(&self, message: Message<'_>) -> RedisResult<Value> {
        let redialer = match self {
            Self::Own(redialer) => redialer,
            Self::Borrowed(lend) => return message.send(&mut *lend()).await,
        };
        let mut current = redialer.current();
        match message.send(current.connection.as_dyn()).await {
            Err(error) if needs_new_connection(&error) => {
                Box::pin(redialer.replace(current.generation)).await?;
                message.send(redialer.current().connection.as_dyn()).await
            }
            result => result,
        }
    }
}

impl Message<'_> {
    async fn send(self, connection: &mut (dyn ConnectionLike + Send)) -> RedisResult<Value> {
        match self {
            Self::One(command) => connection.req_packed_command(command).await?,
            Self::Many(commands) => {
                Value::Array(connection.req_packed_commands(commands, 0, commands.len()).await?)
            }
        }
        .extract_error()
    }
}

fn needs_new_connection(error: &RedisError) -> bool {
    error.is_unrecoverable_error() || error.kind() == ErrorKind::Server(ServerErrorKind::ReadOnly)
}

impl Redialer {
    fn current(&self) -> Current {
        lock(&self.current).clone()
    }

    async fn replace(&self, failed_generation: u64) -> RedisResult<()> {
        let asked_at = Instant::now();
        let mut dialling = self.dialling.lock().await;
        if lock(&self.current).generation != failed_generation {
            return Ok(());
        }
        if let Some((failed_at, error)) = &dialling.last_failure
            && *failed_at > asked_at
        {
            return Err(error.clone());
        }
        let (connection, witness) = (dial(&mut dialling.target).await)
            .inspect_err(|error| dialling.last_failure = Some((Instant::now(), error.clone())))?;
        dialling.witness = witness;
        *lock(&self.current) = Current { connection, generation: failed_generation + 1 };
        Ok(())
    }
}

/// A server that hangs, or a primary that was deposed without knowing it, causes no error that
/// would make a call dial again.
async fn watch(redialer: Weak<Redialer>) {
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let Some(redialer) = redialer.upgrade() else { return };
        let mut current = redialer.current();
        let witness = redialer.dialling.lock().await.witness.clone();
        let is_primary = match witness {
            Some(mut witness) => witness.still_agrees().await,
            None => true,
        };
        if !(is_primary && current.connection.answers().await)
            && let Err(error) = redialer.replace(current.generation).await
        {
            tracing::warn!(%error, "cannot reconnect to Redis");
        }
    }
}
