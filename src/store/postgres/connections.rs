//! Lends connections, and trusts none whose statement went unanswered.
//!
//! After a failover or a firewall's timeout a connection can stay open and say nothing. sqlx pings
//! each connection that returns to its pool, which costs a round trip and has no timeout, so such a
//! one would keep its place. The store therefore keeps its own connections here, and their pool only
//! opens them.
//!
//! A server at `max_connections` refuses new connections, and the pool then tries again until its own
//! timeout. So a call never waits for a new connection alone: it takes whichever is ready first.

use std::{
    pin::pin,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::{Either, select};
use sqlx::{
    Connection, PgConnection, PgPool, Postgres, pool::PoolConnection, postgres::PgPoolOptions,
};
use tokio::{
    runtime::Handle,
    sync::{Notify, OwnedSemaphorePermit, Semaphore, SemaphorePermit, oneshot},
    time::{Instant, sleep, timeout},
};

use crate::lock::lock;

const PING_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_INTERVAL: Duration = Duration::from_secs(1);
const SHORTEST_ROUND: Duration = Duration::from_secs(1);

/// How long a renewal waits for a connection of its own before it also asks for a main one. A call
/// that was refused a new connection waits as long for an open one.
const PATIENCE: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// How long a connection may go on opening once no call waits for it.
const UNWANTED_OPENING: Duration = Duration::from_secs(2);

pub(super) struct Connections {
    pub(super) pool: PgPool,
    /// One for each connection that may be lent. `None` if the pool is the application's.
    places: Option<Semaphore>,
    /// One for each connection of ours that is open or opening.
    slots: Arc<Semaphore>,
    idle: Arc<Idle>,
    /// Where renewals borrow when they cannot open a connection.
    fallback: Option<Arc<Self>>,
    had_silence: AtomicBool,
    reconnected_at: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Idle {
    connections: Mutex<Vec<Own>>,
    has_grown: Notify,
}

impl Idle {
    fn push(&self, own: Own) {
        lock(&self.connections).push(own);
        self.has_grown.notify_waiters();
    }
}

struct Own {
    connection: PgConnection,
    opened_at: Instant,
    lent_at: Instant,
    _slot: OwnedSemaphorePermit,
}

enum Lent<'a> {
    Own { own: Own, _place: SemaphorePermit<'a> },
    Shared(PoolConnection<Postgres>),
}

/// Dropping this after [`get`](Self::get) closes the connection, and distrusts the idle ones.
pub(super) struct Borrowed<'a> {
    lent: Option<Lent<'a>>,
    awaits_reply: bool,
    from: &'a Connections,
}

impl Connections {
    /// On a pool that nothing else uses.
    pub(super) fn own(pool: PgPool, fallback: Option<Arc<Self>>) -> Self {
        let places = Semaphore::new(pool.options().get_max_connections() as usize);
        let own = Self { places: Some(places), fallback, ..Self::shared(pool) };
        tokio::spawn(keep_closing_old(Arc::downgrade(&own.idle), own.pool.options().clone()));
        own
    }

    /// On the application's pool, to which each connection goes back at once.
    pub(super) fn shared(pool: PgPool) -> Self {
        let (idle, had_silence, reconnected_at) = Default::default();
        let slots = Arc::new(Semaphore::new(pool.options().get_max_connections() as usize));
        Self { pool, places: None, slots, fallback: None, idle, had_silence, reconnected_at }
    }

    pub(super) fn max(&self) -> u32 {
        self.pool.options().get_max_connections()
    }

    /// How many a restart of the server could have left dead.
    pub(super) fn kept(&self) -> usize {
        self.pool.size() as usize + lock(&self.idle.connections).len()
    }

    pub(super) async fn borrow(&self) -> sqlx::Result<Borrowed<'_>> {
        let Some(fallback) = &self.fallback else { return self.lend().await };
        let from_fallback = async {
            sleep(PATIENCE).await;
            first(fallback.lend(), fallback.lend_idle_in_pool()).await
        };
        match select(pin!(self.lend()), pin!(from_fallback)).await {
            Either::Left((Err(error), other)) => {
                timeout(PATIENCE, other).await.unwrap_or(Err(error))
            }
            Either::Right((Err(_), own)) => own.await,
            Either::Left((lent, _)) | Either::Right((lent, _)) => lent,
        }
    }

    async fn lend(&self) -> sqlx::Result<Borrowed<'_>> {
        let lent = match &self.places {
            None => Lent::Shared(self.pool.acquire().await?),
            Some(places) => {
                let _place = places.acquire().await.map_err(|_| sqlx::Error::PoolClosed)?;
                let own = first(self.next_idle(), self.open()).await?;
                Lent::Own { own: Own { lent_at: Instant::now(), ..own }, _place }
            }
        };
        Ok(Borrowed { lent: Some(lent), awaits_reply: false, from: self })
    }

    /// Once sqlx's `acquire` has begun to connect, it overlooks connections that return to the pool.
    async fn lend_idle_in_pool(&self) -> sqlx::Result<Borrowed<'_>> {
        loop {
            sleep(POLL_INTERVAL).await;
            if let Some(connection) = self.pool.try_acquire() {
                let lent = Some(Lent::Shared(connection));
                return Ok(Borrowed { lent, awaits_reply: false, from: self });
            }
        }
    }

    async fn next_idle(&self) -> sqlx::Result<Own> {
        loop {
            let has_grown = self.idle.has_grown.notified();
            match self.take_idle() {
                Some(own) => return Ok(own),
                None => has_grown.await,
            }
        }
    }

    /// Connects in a task, which keeps the connection for later if the caller has found another.
    /// Otherwise a distant server, to which connecting is slower than any call, would never get a second.
    async fn open(&self) -> sqlx::Result<Own> {
        let _slot =
            self.slots.clone().acquire_owned().await.map_err(|_| sqlx::Error::PoolClosed)?;
        let (pool, idle) = (self.pool.clone(), self.idle.clone());
        let (mut caller, opened) = oneshot::channel();
        tokio::spawn(async move {
            let give_up = async {
                caller.closed().await;
                sleep(UNWANTED_OPENING).await;
                Err(sqlx::Error::PoolTimedOut)
            };
            let own = first(pool.acquire(), give_up).await.map(|connection| {
                let now = Instant::now();
                Own { connection: connection.detach(), opened_at: now, lent_at: now, _slot }
            });
            if let Err(Ok(own)) = caller.send(own) {
                idle.push(own);
            }
        });
        let opened = opened.await.unwrap_or(Err(sqlx::Error::WorkerCrashed));
        if opened.is_err() {
            // A full pooler refuses at once. Meanwhile the caller may get an open connection.
            sleep(PATIENCE).await;
        }
        opened
    }

    fn take_idle(&self) -> Option<Own> {
        let mut idle = lock(&self.idle.connections);
        close_old(&mut idle, self.pool.options());
        idle.pop()
    }

    /// Whether a statement went unanswered since [`note_recovery`](Self::note_recovery).
    pub(super) fn had_silence(&self) -> bool {
        self.had_silence.load(Relaxed)
    }

    pub(super) fn note_recovery(&self) {
        self.had_silence.store(false, Relaxed);
    }

    /// Otherwise each idle connection could cost another call its timeout.
    fn note_silence(&self) {
        self.had_silence.store(true, Relaxed);
        lock(&self.idle.connections).clear();
        let Ok(runtime) = Handle::try_current() else { return };
        for mut connection in self.idle_in_pool() {
            runtime.spawn(async move {
                if !matches!(timeout(PING_TIMEOUT, connection.ping()).await, Ok(Ok(()))) {
                    drop(connection.detach());
                }
            });
        }
    }

    /// Closes the idle connections, since the server's name may now lead to another server.
    /// Returns `false` if that was tried a moment ago.
    pub(super) fn reconnect(&self) -> bool {
        let mut reconnected_at = lock(&self.reconnected_at);
        if reconnected_at.is_some_and(|at| at.elapsed() < RECONNECT_INTERVAL) {
            return false;
        }
        *reconnected_at = Some(Instant::now());
        lock(&self.idle.connections).clear();
        self.idle_in_pool().for_each(|mut connection| connection.close_on_drop());
        true
    }

    fn idle_in_pool(&self) -> impl Iterator<Item = PoolConnection<Postgres>> {
        (0..self.pool.num_idle()).map_while(|_| self.pool.try_acquire())
    }
}

/// Prefers `left` if both are ready.
pub(super) async fn first<T>(left: impl Future<Output = T>, right: impl Future<Output = T>) -> T {
    select(pin!(left), pin!(right)).await.factor_first().0
}

/// Closes those that the pool would have closed by now.
fn close_old(idle: &mut Vec<Own>, options: &PgPoolOptions) {
    let now = Instant::now();
    idle.retain(|own| {
        options.get_max_lifetime().is_none_or(|most| now - own.opened_at < most)
            && options.get_idle_timeout().is_none_or(|most| now - own.lent_at < most)
    });
}

/// The next call may be long in coming, and an open connection can keep a serverless database awake.
async fn keep_closing_old(idle: Weak<Idle>, options: PgPoolOptions) {
    let limits = [options.get_max_lifetime(), options.get_idle_timeout()];
    let Some(round) = limits.into_iter().flatten().min() else { return };
    loop {
        sleep(round.max(SHORTEST_ROUND)).await;
        let Some(idle) = idle.upgrade() else { return };
        close_old(&mut lock(&idle.connections), &options);
    }
}

impl Borrowed<'_> {
    pub(super) fn get(&mut self) -> sqlx::Result<&mut PgConnection> {
        self.awaits_reply = true;
        match self.lent.as_mut().ok_or(sqlx::Error::PoolClosed)? {
            Lent::Own { own, .. } => Ok(&mut own.connection),
            Lent::Shared(connection) => Ok(connection),
        }
    }

    /// Only for a connection whose statement was answered.
    pub(super) fn give_back(mut self) {
        self.awaits_reply = false;
    }

    pub(super) fn close(mut self) {
        self.awaits_reply = false;
        self.hang_up();
    }

    fn hang_up(&mut self) {
        if let Some(Lent::Shared(connection)) = self.lent.take() {
            drop(connection.detach());
        }
    }
}

impl Drop for Borrowed<'_> {
    fn drop(&mut self) {
        if self.awaits_reply {
            self.hang_up();
            self.from.note_silence();
        } else if let Some(Lent::Own { own, _place }) = self.lent.take() {
            self.from.idle.push(own);
        }
    }
}
