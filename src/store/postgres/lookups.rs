//! Lets lookups that come together share a statement. During a move, every new key makes one.
//!
//! Unlike a write, a lookup never waits for another, which may hang on a dead connection.

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::{sync::oneshot, time::sleep};

use super::{
    batches::Writer,
    calls::Found,
    connections::first,
    database::Limit,
    failure::{copy, unavailable},
};
use crate::store::{Claim, RecordId, StoreError, gather::Gather};

const MAX_LOOKUPS: usize = 64;

/// How long a statement that has been sent may go on after its callers have given up.
const UNWANTED: Duration = Duration::from_millis(500);

/// The answer is `None` if the record is too large to share a statement.
type Waiting = (RecordId, oneshot::Sender<Option<Found>>);

pub(super) struct Lookups {
    writer: Arc<Writer>,
    next: Gather<Waiting>,
}

impl Lookups {
    pub(super) fn new(writer: Arc<Writer>) -> Self {
        Self { writer, next: Gather::new(MAX_LOOKUPS) }
    }

    pub(super) async fn find(&self, id: RecordId) -> Found {
        let (caller, answer) = oneshot::channel();
        if let Some(gathered) = self.next.push((id, caller)) {
            let writer = self.writer.clone();
            tokio::spawn(async move { send(writer, gathered.close().await).await });
        }
        let mut answer = answer.await;
        if matches!(answer, Ok(None)) {
            let (caller, alone) = oneshot::channel();
            tokio::spawn(send(self.writer.clone(), vec![(id, caller)]));
            answer = alone.await;
        }
        answer.ok().flatten().unwrap_or_else(|| Err(unavailable("the call was cut off")))
    }
}

/// Runs in a task, because a statement that is dropped costs its connection. After a stall, each
/// lookup in the backlog gets its turn just as its caller gives up, and would close them all.
async fn send(writer: Arc<Writer>, lookups: Vec<Waiting>) {
    let (ids, mut callers): (Vec<_>, Vec<_>) = lookups.into_iter().unzip();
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
            callers.into_iter().for_each(|caller| drop(caller.send(Some(Err(copy(&error))))));
            let _ = last.map(|caller| caller.send(Some(Err(error))));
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
