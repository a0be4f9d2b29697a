//! Finds unfinished records with `SCAN`, one primary after another.

use std::sync::Arc;

use futures_util::future::try_join_all;
use redis::{Pipeline, Value, cmd};
use sha2::{Digest, Sha256};

use super::{error::Failure, node::Node, store::RedisStore, value};
use crate::store::{
    IdempotencyStore, Page, RecordId, RecordState, StoreError, StoreErrorKind,
    listing::{bad_cursor, skip_unreadable},
};

/// What one call of `SCAN` gave.
struct Found {
    /// Zero at the node's end.
    next: u64,
    scanned: usize,
    /// The records that are not known to be finished.
    ids: Vec<RecordId>,
}

/// A cursor is a mark of the primaries, the place of one among them, and that one's own cursor.
pub(super) async fn page(
    store: &RedisStore,
    cursor: Option<&str>,
    limit: usize,
) -> Result<Page, StoreError> {
    let mut nodes = store.0.primaries();
    nodes.sort_by_cached_key(|node| address(node));
    let mark = mark(&nodes);
    let (place, from) = cursor.map_or(Ok((0, 0)), |cursor| parse(cursor, &mark))?;
    let node = nodes.get(place).ok_or_else(bad_cursor)?;
    if !node.is_one_server() {
        return Err(StoreError::misconfigured(
            "a Cluster connection that was passed in cannot be scanned; use `connect`",
        ));
    }

    let prefix = &store.0.settings.prefix;
    let mut found = scan(node, prefix, from, Page::SCAN / 2).await?;
    if found.ids.len() > limit {
        found = scan(node, prefix, from, limit.max(1)).await?;
    }
    let read = async |id: &RecordId| skip_unreadable(id.as_bytes(), store.inspect(id).await);
    let records = try_join_all(found.ids.iter().map(read)).await?.into_iter().flatten().flatten();
    let records = records.filter(|info| !matches!(info.record().state(), RecordState::Finished(_)));

    let place = place + usize::from(found.next == 0);
    let next = (place < nodes.len()).then(|| format!("{mark}-{place}-{}", found.next));
    Ok(Page::new(records.collect(), found.scanned as u64, next))
}

async fn scan(node: &Node, prefix: &str, from: u64, count: usize) -> Result<Found, StoreError> {
    let failed = |failure: Failure| {
        let error = failure.into_error().with_may_have_applied(false);
        error.context("cannot scan the keys, which needs the permissions +scan +getrange")
    };
    let pattern: String = prefix.chars().flat_map(|letter| ['\\', letter]).chain(['*']).collect();
    let command = cmd("SCAN").arg((from, "MATCH", pattern, "COUNT", count)).clone();
    let reply = node.connection().ask(command).await.map_err(failed)?;
    let (next, mut keys): (u64, Vec<Vec<u8>>) = redis::from_redis_value(reply)
        .map_err(|error| StoreError::new(StoreErrorKind::Unavailable, error))?;

    // Another store's prefix may start with ours.
    let id_of = |key: &[u8]| str::from_utf8(key.get(prefix.len()..)?).ok()?.parse().ok();
    keys.retain(|key| id_of(key).is_some());
    let mut states = Pipeline::with_capacity(keys.len());
    for key in &keys {
        states.cmd("GETRANGE").arg((key, 0, 1));
    }
    let states = match keys.len() {
        0 => Vec::new(),
        _ => node.connection().send(&states, 0).await.map_err(failed)?,
    };
    // After an error, as for a key that has just moved, the whole record is asked for.
    let is_finished =
        |state: &Value| matches!(state, Value::BulkString(state) if value::is_finished(state));
    let open = keys.iter().zip(states).filter(|(_, state)| !is_finished(state));
    Ok(Found { next, scanned: keys.len(), ids: open.filter_map(|(key, _)| id_of(key)).collect() })
}

fn parse(cursor: &str, mark: &str) -> Result<(usize, u64), StoreError> {
    let [its_mark, place, from] = cursor.split('-').collect::<Vec<_>>()[..] else {
        return Err(bad_cursor());
    };
    if its_mark != mark {
        return Err(StoreError::new(
            StoreErrorKind::Unavailable,
            "the cursor is from other primaries than the present ones; start the scan again",
        ));
    }
    place.parse().ok().zip(from.parse().ok()).ok_or_else(bad_cursor)
}

fn address(node: &Node) -> String {
    node.info.as_ref().map(|info| info.addr().to_string()).unwrap_or_default()
}

fn mark(nodes: &[Arc<Node>]) -> String {
    let addresses: Vec<_> = nodes.iter().map(|node| address(node)).collect();
    hex::encode(&Sha256::digest(addresses.join(" "))[..4])
}
