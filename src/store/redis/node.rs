//! One server's connections, and which of them a call takes.
//!
//! The driver pipelines the calls that share a connection, and the server answers them in order. So
//! whatever is slow to cross, or must not wait, has a connection of its own.

use std::{sync::Arc, time::Duration};

use redis::{ConnectionInfo, Value, pipe};
use tokio::sync::{Mutex, Semaphore};

use super::{
    call::{Action, Call, Completion},
    completions::{self, Completions},
    connection::Connection,
    dial::Dialer,
    error::Failure,
    late_claims::LateClaims,
    plain::PlainClaims,
    replicas::{Queue, Replicated, Replication, Write},
    socket::PATIENCE,
    url::Place,
};

/// A value above this is large. It is half of the lowest limit that a server can have on a command.
pub(super) const LARGE_BYTES: usize = 512 << 10;

/// Further claims wait outside the connection, where other calls pass them, and where one that is
/// given up is never sent.
const MAX_CLAIMS_UNDER_WAY: usize = 1024;

pub(super) struct Settings {
    pub(super) prefix: String,
    pub(super) replication: Option<Replication>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) late_claims: LateClaims,
}

pub(super) struct Node {
    /// `None` if a sentinel or the application finds the server.
    pub(super) info: Option<ConnectionInfo>,
    /// Whether it is not a Cluster behind the application's own connection.
    pub(super) is_one_server: bool,
    /// Takes claims, and so the releases that must stay behind them.
    pub(super) main: Connection,
    settings: Arc<Settings>,
    claims: Semaphore,
    plain: PlainClaims,
    completions: Arc<Completions>,
    replicated: Option<Replicating>,
    /// `None` on the application's connection.
    dedicated: Option<Dedicated>,
}

struct Replicating {
    /// Leads to the main connection, which its `WAIT` blocks.
    writes: Arc<Queue>,
    reads: Connection,
}

/// Connections for one kind of call each, dialled by their first call. A server hangs up on a value
/// that is too large. So large values are sent one at a time, and a hang-up fails no other call.
struct Dedicated {
    renewals: Connection,
    large_writes: Mutex<Connection>,
    large_replays: Mutex<Connection>,
}

impl Node {
    pub(super) fn new(settings: &Arc<Settings>, place: Place) -> Arc<Self> {
        let open = |wait| Connection::new(settings.dialer.clone(), place.clone(), PATIENCE + wait);
        let wait = settings.replication.map_or(Duration::ZERO, |wanted| wanted.timeout);
        let main = open(wait);
        let replicated = settings.replication.map(|wanted| Replicating {
            writes: Queue::new(main.clone(), wanted),
            reads: open(Duration::ZERO),
        });
        let dedicated = Some(Dedicated {
            renewals: open(Duration::ZERO),
            large_writes: open(wait).into(),
            large_replays: open(Duration::ZERO).into(),
        });
        let info = match place {
            Place::Server(info) => Some(info),
            Place::Sentinel { .. } => None,
        };
        Arc::new(Self { info, replicated, dedicated, ..Self::on(settings, main, true) })
    }

    pub(super) fn on(settings: &Arc<Settings>, main: Connection, is_one_server: bool) -> Self {
        let (settings, claims) = (settings.clone(), Semaphore::new(MAX_CLAIMS_UNDER_WAY));
        let completions = Completions::new(main.clone());
        Self {
            info: None,
            is_one_server,
            main,
            settings,
            claims,
            plain: PlainClaims::default(),
            completions,
            replicated: None,
            dedicated: None,
        }
    }

    /// For reads, and for commands that are not about a record.
    pub(super) fn connection(&self) -> &Connection {
        self.replicated.as_ref().map_or(&self.main, |replicated| &replicated.reads)
    }

    pub(super) async fn send(&self, call: &Call<'_>) -> Result<Value, Failure> {
        if self.main.has_ifeq()
            && let Some(action) = self.plain.shorten(call.action)
        {
            match self.route(&Call { action, ..*call }).await {
                Ok(Value::Okay) => return Ok(Value::Int(1)),
                Err(Failure::Refused(error)) if error.code() == Some("ERR") => {
                    self.main.note_no_ifeq();
                }
                // The script finds out why, and may write on a full server.
                Ok(_) | Err(Failure::Refused(_)) => {}
                Err(failure) => return Err(failure),
            }
        }
        let reply = self.route(call).await;
        if let (Action::Create(claim), Ok(Value::Nil)) = (call.action, &reply)
            && self.main.has_ifeq()
        {
            self.plain.note(claim);
        }
        reply
    }

    async fn route(&self, call: &Call<'_>) -> Result<Value, Failure> {
        let is_renewal = matches!(call.action, Action::Renew(_));
        if let Some(dedicated) = &self.dedicated
            && (is_renewal || call.action.bytes() > LARGE_BYTES)
        {
            match Box::pin(self.send_dedicated(dedicated, call)).await {
                // A server may admit no new connection, and still serve the old ones.
                Err(Failure::NotSent(_)) => {}
                reply => return reply,
            }
        }
        let (_place, sent) = match call.action {
            Action::Create(claim) | Action::Contest { claim, .. } => {
                (self.claims.acquire().await.ok(), Some(self.settings.late_claims.watch(claim)))
            }
            _ => (None, None),
        };
        let reply = match &self.replicated {
            Some(Replicating { writes, .. }) if !(is_renewal || call.action.is_read()) => {
                confirmed(call, Box::pin(writes.send(self.write(call))).await)
            }
            _ if self.complete_with_others(call).await? => Ok(Value::Int(1)),
            _ => self.send_on(self.connection(), call).await,
        };
        if let Some(sent) = sent
            && !matches!(reply, Err(Failure::Unanswered(_)))
        {
            sent.cannot_land_later();
        }
        reply
    }

    /// Returns whether the call is a completion, and has applied.
    async fn complete_with_others(&self, call: &Call<'_>) -> Result<bool, Failure> {
        let Action::Complete(claim, response) = call.action else { return Ok(false) };
        // In a Cluster, a script's keys would have to share a slot.
        let is_cluster = !self.is_one_server || self.settings.dialer.is_cluster();
        if is_cluster || call.sends_script || call.action.bytes() > completions::MAX_BYTES {
            return Ok(false);
        }
        self.completions.send(Completion::new(&self.settings.prefix, claim, response)).await
    }

    async fn send_dedicated(
        &self,
        dedicated: &Dedicated,
        call: &Call<'_>,
    ) -> Result<Value, Failure> {
        let connection = match call.action {
            Action::Renew(_) => return self.send_on(&dedicated.renewals, call).await,
            Action::GetLarge(..) => dedicated.large_replays.lock().await,
            _ => dedicated.large_writes.lock().await,
        };
        if let Some(wanted) = self.settings.replication
            && call.action.needs_replicas()
        {
            let mut replies = wanted.send(&connection, vec![self.write(call)]).await;
            return confirmed(call, replies.remove(0));
        }
        self.send_on(&connection, call).await
    }

    async fn send_on(&self, connection: &Connection, call: &Call<'_>) -> Result<Value, Failure> {
        let (command, bytes) = (call.command(&self.settings.prefix), call.action.bytes());
        if !call.is_asking {
            return connection.send(&command, bytes).await;
        }
        let mut commands = pipe();
        commands.cmd("ASKING").add_command(command);
        Failure::unless_refused(Box::pin(connection.send_all(&commands, bytes)).await?.pop())
    }

    fn write(&self, call: &Call<'_>) -> Write {
        Write {
            command: call.command(&self.settings.prefix),
            is_asking: call.is_asking,
            needs_replicas: call.action.needs_replicas(),
            bytes: call.action.bytes(),
        }
    }
}

/// Fails a write that the replicas lack. A call that wrote nothing succeeds even if they lag.
fn confirmed(call: &Call<'_>, reply: Replicated) -> Result<Value, Failure> {
    match reply? {
        (reply, Some(lag)) if call.action.wrote(&reply) => Err(Failure::NotReplicated(lag)),
        (reply, _) => Ok(reply),
    }
}
