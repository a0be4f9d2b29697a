//! What sentinels say of the primary.
//!
//! In a failover the old primary goes on taking writes, which are lost once the chosen replica has
//! left it. Asked for the primary, the sentinels name the old one for about a second more. But the
//! one in charge announces its choice of a replica just before that replica leaves. So the store
//! listens to all of them, stops using the old primary then, and waits to be told of the new one.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use futures_util::StreamExt;
use redis::{ConnectionInfo, ErrorKind, RedisResult, aio::MultiplexedConnection, cmd};
use tokio::time::{Instant, sleep, timeout};

use super::{
    error::kind,
    slots::Address,
    socket::{PATIENCE, connect, subscribe, within},
};
use crate::{lock::lock, store::StoreErrorKind};

/// The sentinel in charge sends all three, in this order. The others send only the last.
const EVENTS: [&str; 3] = ["+selected-slave", "+promoted-slave", "+switch-master"];

/// A failover can fail. If the sentinels still name the old primary after this, it is used again.
const LONGEST_PROMOTION: Duration = Duration::from_secs(4);
const ASK_INTERVAL: Duration = Duration::from_millis(20);
const PING_INTERVAL: Duration = Duration::from_secs(1);

/// The primary that the latest failover replaces, and when that was heard.
#[derive(Default)]
pub(super) struct Deposed(Mutex<Option<(Address, Instant)>>);

/// The sentinel that named the primary, to be asked again.
#[derive(Clone)]
pub(super) struct Sentinel {
    connection: MultiplexedConnection,
    name: String,
    pub(super) primary: Address,
    deposed: Arc<Deposed>,
}

impl Deposed {
    /// Listens to each sentinel until this is dropped.
    pub(super) fn listen(self: &Arc<Self>, sentinels: &[ConnectionInfo], name: &str) {
        for sentinel in sentinels {
            tokio::spawn(keep_listening(Arc::downgrade(self), sentinel.clone(), name.to_owned()));
        }
    }

    fn is(&self, address: &Address) -> bool {
        let deposed = lock(&self.0);
        deposed.as_ref().is_some_and(|(it, at)| it == address && at.elapsed() < LONGEST_PROMOTION)
    }
}

async fn keep_listening(deposed: Weak<Deposed>, info: ConnectionInfo, name: String) {
    let (sentinel, mut has_warned) = (info.addr(), false);
    while deposed.strong_count() > 0 {
        match listen(&deposed, info.clone(), &name).await {
            Ok(()) => {}
            // Unlike an outage, this does not pass.
            Err(error) if !has_warned && kind(&error) == StoreErrorKind::Misconfigured => {
                has_warned = true;
                tracing::warn!(
                    %error,
                    %sentinel,
                    "cannot listen to a sentinel, so a planned failover may lose a second or two of \
                     writes; allow SUBSCRIBE there, on all channels"
                );
            }
            Err(error) => tracing::debug!(%error, %sentinel, "cannot listen to a sentinel"),
        }
        sleep(PING_INTERVAL).await;
    }
}

async fn listen(deposed: &Weak<Deposed>, sentinel: ConnectionInfo, name: &str) -> RedisResult<()> {
    let (mut commands, mut events) = subscribe(sentinel, &EVENTS).await?.split();
    loop {
        let event = timeout(PING_INTERVAL, events.next()).await;
        let Some(deposed) = deposed.upgrade() else { return Ok(()) };
        match event {
            Ok(Some(event)) => {
                if let Some(address) = old_primary(&event.get_payload::<String>()?, name) {
                    *lock(&deposed.0) = Some((address, Instant::now()));
                }
            }
            Ok(None) => return Ok(()),
            Err(_) => drop(within(PATIENCE, commands.ping::<redis::Value>()).await?),
        }
    }
}

/// An event about a replica ends in `@ NAME HOST PORT`, and a switch starts with the same three.
fn old_primary(event: &str, name: &str) -> Option<Address> {
    let mut words = event.split_once(" @ ").map_or(event, |(_, primary)| primary).split(' ');
    let (its_name, host, port) = (words.next()?, words.next()?, words.next()?.parse().ok()?);
    (its_name == name).then(|| (host.to_owned(), port))
}

impl Sentinel {
    /// Waits while the sentinel names a primary that is being replaced.
    pub(super) async fn connect(
        sentinel: &ConnectionInfo,
        name: &str,
        deposed: &Arc<Deposed>,
    ) -> RedisResult<Self> {
        let mut connection = connect(sentinel.clone(), None).await?;
        loop {
            let primary = ask(&mut connection, name).await?;
            if !deposed.is(&primary) {
                return Ok(Self {
                    connection,
                    name: name.into(),
                    primary,
                    deposed: deposed.clone(),
                });
            }
            sleep(ASK_INTERVAL).await;
        }
    }

    pub(super) fn primary_is_deposed(&self) -> bool {
        self.deposed.is(&self.primary)
    }

    pub(super) async fn names_same_primary(&mut self) -> RedisResult<bool> {
        Ok(ask(&mut self.connection, &self.name).await? == self.primary)
    }
}

async fn ask(sentinel: &mut MultiplexedConnection, name: &str) -> RedisResult<Address> {
    let mut question = cmd("SENTINEL");
    question.arg("GET-MASTER-ADDR-BY-NAME").arg(name);
    let primary: Option<Address> = within(PATIENCE, question.query_async(sentinel)).await?;
    let unknown = "the sentinel knows no primary by this name";
    primary
        .ok_or_else(|| (ErrorKind::MasterNameNotFoundBySentinel, unknown, name.to_owned()).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_events_of_our_primary_count() {
        let old = Some(("10.0.0.1".to_owned(), 6379));
        for event in ["slave b:7 10.0.0.2 7 @ main 10.0.0.1 6379", "main 10.0.0.1 6379 10.0.0.2 7"]
        {
            assert_eq!(
                [old_primary(event, "main"), old_primary(event, "other")],
                [old.clone(), None]
            );
        }
        assert_eq!(old_primary("main 10.0.0.1", "main"), None);
    }
}
