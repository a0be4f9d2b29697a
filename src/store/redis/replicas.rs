//! Writes that count only once replicas have them.
//!
//! `WAIT` covers its own connection's writes, and blocks that connection. So the writes that arrive
//! during one `WAIT` go as one pipeline, and share the next.

use std::{iter, sync::Arc, time::Duration};

use redis::{Cmd, Pipeline, RedisError, Value};
use tokio::sync::oneshot;

use super::{connection::Connection, error::Failure};
use crate::store::gather::{Gather, Gathered};

#[derive(Clone, Copy, Debug)]
pub(super) struct Replication {
    pub(super) replicas: u32,
    pub(super) timeout: Duration,
}

pub(super) struct Write {
    pub(super) command: Cmd,
    pub(super) is_asking: bool,
    pub(super) needs_replicas: bool,
    pub(super) bytes: usize,
}

/// The primary's reply, and why the replicas may lack the write.
pub(super) type Replicated = Result<(Value, Option<RedisError>), Failure>;

type Queued = (Write, oneshot::Sender<Replicated>);

/// Sends writes in the order in which they came.
pub(super) struct Queue {
    connection: Connection,
    replication: Replication,
    next: Gather<Queued>,
    turn: tokio::sync::Mutex<()>,
}

impl Queue {
    pub(super) fn new(connection: Connection, replication: Replication) -> Arc<Self> {
        let next = Gather::new(usize::MAX);
        Arc::new(Self { connection, replication, next, turn: Default::default() })
    }

    /// If this future is dropped while the write is queued, the write is never sent.
    pub(super) async fn send(self: &Arc<Self>, write: Write) -> Replicated {
        let (caller, reply) = oneshot::channel();
        if let Some(gathered) = self.next.push((write, caller)) {
            tokio::spawn(self.clone().flush(gathered));
        }
        reply
            .await
            .unwrap_or_else(|cut| Err(Failure::Unanswered(std::io::Error::other(cut).into())))
    }

    async fn flush(self: Arc<Self>, gathered: Gathered<Queued>) {
        let _turn = self.turn.lock().await;
        let dialled = self.connection.dial().await;
        let wanted = gathered.close().await.into_iter().filter(|(_, caller)| !caller.is_closed());
        let (writes, callers): (Vec<_>, Vec<_>) = wanted.unzip();
        let replies = match dialled {
            Ok(()) if writes.is_empty() => return,
            Ok(()) => self.replication.send(&self.connection, writes).await,
            Err(failure) => vec![Err(failure); callers.len()],
        };
        iter::zip(callers, replies).for_each(|(caller, reply)| drop(caller.send(reply)));
    }
}

impl Replication {
    /// Returns a reply for each write, in their order.
    pub(super) async fn send(self, connection: &Connection, writes: Vec<Write>) -> Vec<Replicated> {
        let waits = writes.iter().any(|write| write.needs_replicas);
        let bytes = writes.iter().map(|write| write.bytes).sum();
        let asking: Vec<_> = writes.iter().map(|write| write.is_asking).collect();
        let mut commands = Pipeline::with_capacity(writes.len() + 1);
        for write in writes {
            if write.is_asking {
                commands.cmd("ASKING");
            }
            commands.add_command(write.command);
        }
        if waits {
            commands.cmd("WAIT").arg(self.replicas).arg(self.timeout.as_millis() as u64);
        }
        let mut replies = match connection.send_all(&commands, bytes).await {
            Ok(replies) => replies.into_iter(),
            Err(failure) => return vec![Err(failure); asking.len()],
        };
        let lag = if waits { self.lag(replies.next_back()) } else { None };
        let reply = |is_asking| {
            Failure::unless_refused(replies.nth(usize::from(is_asking))).map(|it| (it, lag.clone()))
        };
        asking.into_iter().map(reply).collect()
    }

    /// Reads the reply to `WAIT`.
    fn lag(self, reply: Option<Value>) -> Option<RedisError> {
        match reply {
            Some(Value::Int(replicas)) if replicas >= self.replicas.into() => None,
            Some(Value::ServerError(error)) => Some(error.into()),
            _ => Some(
                std::io::Error::other("too few Redis replicas acknowledged the write in time")
                    .into(),
            ),
        }
    }
}
