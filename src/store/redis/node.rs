//! One server's queues. Each server has its own, so that one which hangs holds up no other.

use std::{sync::Arc, time::Duration};

use redis::ConnectionInfo;

use super::{
    call::{Action, Call},
    connection::Connection,
    dial::PATIENCE,
    error::Failure,
    pipeline::{Answer, Sender, Settings, WAITING_SENDERS},
    url::Place,
};
use crate::store::{StoreError, batch::Batcher};

pub(super) struct Node {
    /// `None` if a sentinel or the application finds the server.
    pub(super) info: Option<ConnectionInfo>,
    main: Queue,
    /// Where writes wait for replicas, this takes reads: `WAIT` blocks its connection.
    unblocked: Option<Queue>,
    /// Behind large replays, a renewal could come too late. The first one dials.
    renewals: Option<Queue>,
}

struct Queue {
    sender: Arc<Sender>,
    batcher: Option<Arc<Batcher<Sender>>>,
}

impl Node {
    pub(super) fn new(settings: &Arc<Settings>, place: Place) -> Arc<Self> {
        let queue = |wait: Duration| {
            let patience = PATIENCE + wait * WAITING_SENDERS as u32;
            let open = || Connection::new(settings.dialer.clone(), place.clone(), patience);
            Queue::new(Sender::new(settings.clone(), open), true)
        };
        let main = queue(settings.replication.map_or(Duration::ZERO, |wait| wait.timeout));
        let unblocked = settings.replication.map(|_| queue(Duration::ZERO));
        let info = match &place {
            Place::Server(info) => Some(info.clone()),
            Place::Sentinel { .. } => None,
        };
        Arc::new(Self { info, main, unblocked, renewals: Some(queue(Duration::ZERO)) })
    }

    /// Calls are batched only if the connection leads to one server.
    pub(super) fn borrowed(
        settings: &Arc<Settings>,
        connection: &Connection,
        is_one_server: bool,
    ) -> Arc<Self> {
        let sender = Sender::new(settings.clone(), || connection.clone());
        Arc::new(Self {
            info: None,
            main: Queue::new(sender, is_one_server),
            unblocked: None,
            renewals: None,
        })
    }

    /// Whether it is not a Cluster behind the application's own connection.
    pub(super) fn is_one_server(&self) -> bool {
        self.main.batcher.is_some()
    }

    /// For commands that are not about a record.
    pub(super) fn connection(&self) -> &Connection {
        &self.unblocked.as_ref().unwrap_or(&self.main).sender.connection
    }

    /// The one that claims go over.
    pub(super) fn main_connection(&self) -> &Connection {
        &self.main.sender.connection
    }

    pub(super) async fn send(&self, call: Call) -> Result<Answer, StoreError> {
        let is_renewal = matches!(call.action, Action::Renew(_));
        if is_renewal && let Some(renewals) = &self.renewals {
            let answer = Box::pin(renewals.send(call.clone())).await?;
            // A server may admit no new connection, and still serve the old ones.
            if !matches!(answer, Err(Failure::NotSent(_))) {
                return Ok(answer);
            }
        }
        // A release stays behind the claim that it may be undoing.
        let may_overtake = call.action.is_read() || is_renewal;
        self.unblocked.as_ref().filter(|_| may_overtake).unwrap_or(&self.main).send(call).await
    }
}

impl Queue {
    fn new(sender: Sender, is_batched: bool) -> Self {
        let sender = Arc::new(sender);
        Self { batcher: is_batched.then(|| Batcher::new(sender.clone())), sender }
    }

    async fn send(&self, call: Call) -> Result<Answer, StoreError> {
        let Self { sender, batcher } = self;
        match batcher {
            Some(batcher) => batcher.call(call).await,
            None => Ok(Box::pin(sender.exchange(&sender.connection, &[&call])).await.remove(0)),
        }
    }
}
