//! A quiet workspace beside one that floods the store with large responses.

use axum::extract::Request;
use futures_util::future::{join, join_all};
use http::HeaderName;
use tower_idempotency::{BoxStore, IdempotencyLayer, MemoryStore, SqliteStore, Workspace};

use crate::{harness::*, support::*};

const STORE_BYTES: usize = 8 << 20;
const SHARE: usize = 1 << 20;
/// The quiet workspace stays just within its share.
const QUIET: (usize, usize) = (60, 16 << 10);
/// The flood is twice what the store holds.
const FLOOD: (usize, usize) = (256, 64 << 10);
const FLOODERS: usize = 4;

/// Returns the quiet workspace's requests that were refused or not saved, and the flood's statuses.
async fn flood(store: &BoxStore, share: Option<usize>) -> (usize, Vec<String>) {
    let workspace = Workspace::header(HeaderName::from_static("workspace"));
    let mut builder =
        IdempotencyLayer::builder(store.clone(), workspace).store_timeout(60 * SECOND);
    if let Some(share) = share {
        builder = builder.max_workspace_bytes(share);
    }
    let app = App::new(builder.build().unwrap(), async |run, request: Request| {
        let bytes = if request.headers()["workspace"] == "quiet" { QUIET.1 } else { FLOOD.1 };
        format!("{run} {}", "x".repeat(bytes))
    });
    let send = |workspace, key: usize| {
        let key = format!("{share:?}-{key}");
        app.send(request("POST /", &[("workspace", workspace), ("idempotency-key", &key)], ""))
    };
    let count_lost = async |keys: std::ops::Range<usize>| {
        let mut lost = 0;
        for key in keys {
            let (first, retry) = (send("quiet", key).await, send("quiet", key).await);
            lost +=
                usize::from(first.status != 200 || !retry.is_replay() || retry.body != first.body);
        }
        lost
    };
    let flooders = (0..FLOODERS).map(async |first| {
        let mut refusals = Vec::new();
        for key in (first..FLOOD.0).step_by(FLOODERS) {
            let reply = send("flood", key).await;
            refusals.extend((reply.status != 200).then(|| reply.summary()));
        }
        refusals
    });
    let (during, refusals) = join(count_lost(0..QUIET.0 / 2), join_all(flooders)).await;
    (during + count_lost(QUIET.0 / 2..QUIET.0).await, refusals.concat())
}

async fn spares_the_quiet_one(store: &BoxStore) {
    let (lost, refusals) = flood(store, Some(SHARE)).await;
    assert_eq!(lost, 0);
    assert!(refusals.iter().all(|it| it == "429 workspace_full"), "{refusals:?}");
    // Those that are running as the share fills can pass it.
    let (served, fit) = (FLOOD.0 - refusals.len(), SHARE / FLOOD.1);
    assert!((fit..fit + FLOODERS).contains(&served), "{served}");
}

async fn only_a_share_spares_the_quiet_one(store: BoxStore) {
    spares_the_quiet_one(&store).await;
    assert_ne!(flood(&store, None).await.0, 0, "the flood did not fill the store");
}

#[tokio::test]
async fn in_memory() {
    only_a_share_spares_the_quiet_one(BoxStore::new(MemoryStore::with_max_bytes(STORE_BYTES)))
        .await;
}

#[tokio::test]
async fn on_redis() {
    let server = Redis::start(&format!("maxmemory {STORE_BYTES}\nmaxmemory-policy noeviction"));
    only_a_share_spares_the_quiet_one(BoxStore::connect(&server.url()).await.unwrap()).await;
}

#[tokio::test]
async fn on_sqlite() {
    let scratch = Scratch::quick();
    let store = SqliteStore::builder().max_bytes(STORE_BYTES as u64).open(scratch.file("store.db"));
    only_a_share_spares_the_quiet_one(BoxStore::new(store.await.unwrap())).await;
}

#[tokio::test]
async fn on_postgres() {
    let url = Postgres::shared().database().await;
    spares_the_quiet_one(&BoxStore::connect(&url).await.unwrap()).await;
}
