//! Small completions that come together share a script call, which costs a server more than the
//! writes themselves.

use std::{iter, sync::Arc};

use redis::Value;
use tokio::sync::oneshot;

use super::{
    call::{self, Completion},
    connection::Connection,
    error::{self, Failure},
};
use crate::store::{
    StoreErrorKind,
    gather::{Gather, Gathered},
};

/// A call stays well below the lowest limit that a server can have on a command.
pub(super) const MAX_BYTES: usize = 16 << 10;
const MAX_COMPLETIONS: usize = 16;

type Queued = (Completion, oneshot::Sender<Result<bool, Failure>>);

pub(super) struct Completions {
    connection: Connection,
    next: Gather<Queued>,
}

impl Completions {
    pub(super) fn new(connection: Connection) -> Arc<Self> {
        Arc::new(Self { connection, next: Gather::new(MAX_COMPLETIONS) })
    }

    /// `false` proves nothing, and the completion must then be sent alone: a proxy that shards keys
    /// refuses a script with several, or sends it to the first one's server.
    pub(super) async fn send(self: &Arc<Self>, completion: Completion) -> Result<bool, Failure> {
        let (caller, reply) = oneshot::channel();
        if let Some(gathered) = self.next.push((completion, caller)) {
            tokio::spawn(self.clone().flush(gathered));
        }
        reply.await.unwrap_or(Ok(false))
    }

    async fn flush(self: Arc<Self>, gathered: Gathered<Queued>) {
        let dialled = self.connection.dial().await;
        let wanted = gathered.close().await.into_iter().filter(|(_, caller)| !caller.is_closed());
        let (completions, callers): (Vec<_>, Vec<_>) = wanted.unzip();
        let reply = match dialled {
            Ok(()) if completions.is_empty() => return,
            Ok(()) => self.connection.send(&call::complete_all(&completions), 0).await,
            Err(failure) => Err(failure),
        };
        match reply {
            Ok(Value::Array(replies)) => iter::zip(callers, replies)
                .for_each(|(caller, reply)| drop(caller.send(has_applied(reply)))),
            Ok(_) | Err(Failure::Refused(_)) => {}
            Err(failure) => callers.into_iter().for_each(|it| drop(it.send(Err(failure.clone())))),
        }
    }
}

fn has_applied(reply: Value) -> Result<bool, Failure> {
    match Failure::unless_refused(Some(reply)) {
        Err(Failure::Refused(error)) if error::kind(&error) != StoreErrorKind::Unreadable => {
            Ok(false)
        }
        reply => Ok(reply? == Value::Int(1)),
    }
}
