//! Passes a connection straight to the next caller while the pool is exhausted.
//!
//! sqlx pings every connection that returns to its pool, which doubles a statement's round trips.

use std::{collections::VecDeque, pin::pin, sync::Mutex};

use futures_util::future::{Either, select};
use sqlx::{PgPool, Postgres, pool::PoolConnection};
use tokio::sync::oneshot;

use crate::lock;

/// After this many the connection goes back, so that the pool's other users get their turn.
const MAX_PASSES: u32 = 8;

#[derive(Default)]
pub(super) struct Relay(Mutex<VecDeque<oneshot::Sender<Baton>>>);

pub(super) struct Baton {
    pub(super) connection: PoolConnection<Postgres>,
    passes: u32,
}

impl Relay {
    pub(super) async fn acquire(&self, pool: &PgPool) -> sqlx::Result<Baton> {
        let from_pool = pin!(async { Ok(Baton { connection: pool.acquire().await?, passes: 0 }) });
        if pool.num_idle() > 0 || pool.size() < pool.options().get_max_connections() {
            return from_pool.await;
        }
        match select(self.queue_up(), from_pool).await {
            Either::Left((Ok(baton), _)) => Ok(baton),
            Either::Left((Err(_), from_pool)) => from_pool.await,
            Either::Right((result, _)) => result,
        }
    }

    fn queue_up(&self) -> oneshot::Receiver<Baton> {
        let ((sender, receiver), mut waiters) = (oneshot::channel(), lock(&self.0));
        while waiters.front().is_some_and(oneshot::Sender::is_closed) {
            waiters.pop_front();
        }
        waiters.push_back(sender);
        receiver
    }

    /// Only for a connection whose statement ran to its end.
    pub(super) fn pass_on(&self, mut baton: Baton) {
        baton.passes += 1;
        while baton.passes <= MAX_PASSES
            && let Some(waiter) = { lock(&self.0).pop_front() }
        {
            match waiter.send(baton) {
                Ok(()) => return,
                Err(refused) => baton = refused,
            }
        }
    }
}
