//! What is left of a response in the file's bytes.

use axum::extract::Request;
use sqlx::{SqlitePool, sqlite::SqliteConnectOptions};
use tower_idempotency::{IdempotencyStore, SqliteStore, admin::Finding, store::RecordId};

use crate::{harness::*, support::*};

/// Within a page, and over several.
const REPEATS: [usize; 4] = [1, 20, 200, 5000];
const KEYS: usize = 120;

fn secret(key: usize) -> String {
    format!("<secret {key:03}>")
}

/// Each key's response is its secret, repeated.
async fn fill(store: &SqliteStore) -> App {
    let app = App::new(layer(store.clone()), async |_, request: Request| {
        let key: usize = request.headers()["idempotency-key"].to_str().unwrap().parse().unwrap();
        secret(key).repeat(REPEATS[key % REPEATS.len()])
    });
    for key in 0..KEYS {
        assert_eq!(app.send(post(&key.to_string())).await.status, 200);
    }
    app
}

fn id(key: usize) -> RecordId {
    RecordId::new("", key.to_string())
}

/// The keys whose secret is in the file or its log, after a checkpoint.
async fn found_in(file: &str) -> Vec<usize> {
    let pool = SqlitePool::connect_with(SqliteConnectOptions::new().filename(file)).await.unwrap();
    eventually("a checkpoint", async || {
        let is_busy = sqlx::query_scalar::<_, bool>("PRAGMA wal_checkpoint(TRUNCATE)");
        (!is_busy.fetch_one(&pool).await.unwrap()).then_some(())
    })
    .await;
    // Closing the file in this process would drop SQLite's locks on it.
    let cat = std::process::Command::new("cat").args([file, &format!("{file}-wal")]).output();
    let text = String::from_utf8_lossy(&cat.unwrap().stdout).into_owned();
    (0..KEYS).filter(|key| text.contains(&secret(*key))).collect()
}

#[tokio::test]
async fn a_forgotten_or_replaced_response_is_overwritten() {
    let scratch = Scratch::new();
    let file = scratch.file("store.db");
    let store = SqliteStore::open(&file).await.unwrap();
    let (app, admin) = (fill(&store).await, layer(store.clone()).admin());
    assert_eq!(found_in(&file).await.len(), KEYS);

    // The earliest rows have been moved the most.
    let erased = || (0..12).chain(KEYS - 12..KEYS);
    for key in erased() {
        let seen = store.inspect(&id(key)).await.unwrap().unwrap();
        let gone = Finding::response(http::Response::new("erased"));
        match key % 3 {
            0 => assert!(store.forget(&id(key)).await.unwrap()),
            1 => admin.forget(&seen).await.unwrap(),
            _ => admin.replace(&seen, gone).await.unwrap(),
        }
        // Ordinary traffic comes in between.
        store.claim(&claim(&format!("other {key}"))).await.unwrap();
    }
    assert_eq!(found_in(&file).await, Vec::from_iter(12..KEYS - 12));

    app.send(post(&(KEYS - 1).to_string())).await.is("200 erased (replay)");
    assert_eq!(app.runs(), KEYS);
    assert!(!app.send(post(&(KEYS - 2).to_string())).await.is_replay());
    assert_eq!(app.runs(), KEYS + 1);
}
