//! Lets lookups that come together share a statement. During a move, every new key makes one.
//!
//! Unlike a write, a lookup never waits for another, which may hang on a dead connection.

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::{sync::oneshot, time::sleep};

use super::{
    batches::Writer,
    connections::first,
    database::Limit,
    failure::{copy, unavailable},
};
use crate::store::{
    Claim, Record, RecordId, StoreError,
    gather::{Gather, Gathered},
};

const MAX_LOOKUPS: usize = 64;

/// How long a statement that has been sent may go on after its callers have given up.
const UNWANTED: Duration = Duration::from_millis(500);

type Waiting = (RecordId, oneshot::Sender<Result<Option<Record>, StoreError>>);

pub(super) struct Lookups {
    writer: Arc<Writer>,
    next: Gather<Waiting>,
}

impl Lookups {
    pub(super) fn new(writer: Arc<Writer>) -> Self {
        Self { writer, next: Gather::new(MAX_LOOKUPS) }
    }

    pub(super) async fn find(&self, id: RecordId) -> Result<Option<Record>, StoreError> {
        let (caller, answer) = oneshot::channel();
        if let Some(gathered) = self.next.push((id, caller)) {
            tokio::spawn(send(self.writer.clone(), gathered));
        }
        answer.await.unwrap_or_else(|_| Err(unavailable("the call was cut off")))
    }
}

/// Runs in a task, because a statement that is dropped costs its connection. After a stall, each
/// lookup in the backlog gets its turn just as its caller gives up, and would close them all.
async fn send(writer: Arc<Writer>, gathered: Gathered<Waiting>) {
    let (ids, mut callers): (Vec<_>, Vec<_>) = gathered.close().await.into_iter().unzip();
    let reserve = writer.reserve(Limit::after(Claim::DEFAULT_TIMEOUT));
    let found = match first(reserve, give_up(&mut callers, Duration::ZERO).map(Err)).await {
        Ok(mut calls) => first(calls.lookups(&ids), give_up(&mut callers, UNWANTED).map(Err)).await,
        Err(error) => Err(error),
    };
    match found {
        Ok(records) => {
            callers.into_iter().zip(records).for_each(|(caller, it)| drop(caller.send(it)))
        }
        Err(error) => {
            let last = callers.pop();
            callers.into_iter().for_each(|caller| drop(caller.send(Err(copy(&error)))));
            let _ = last.map(|caller| caller.send(Err(error)));
        }
    }
}

/// Resolves some time after the last caller has left.
async fn give_up<T>(callers: &mut [oneshot::Sender<T>], after: Duration) -> StoreError {
    for caller in callers {
        caller.closed().await;
    }
    sleep(after).await;
    unavailable("the call was given up")
}
