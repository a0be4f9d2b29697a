//! `BoxStore::connect`.

use tower_idempotency::{BoxStore, store::StoreErrorKind::Misconfigured};

use crate::{harness::*, support::*};

#[tokio::test]
async fn two_connections_to_one_url_share_their_records() {
    let scratch = Scratch::new();
    let (redis, postgres) = (Redis::shared().url(), Postgres::shared().database().await);
    let file = scratch.file("store.db");
    for urls in [
        [redis.clone(), redis],
        [postgres.replace("postgres:", "postgresql:"), postgres],
        [format!("sqlite:{file}"), format!("sqlite://{file}?mode=rwc")],
    ] {
        let key = fastrand::u64(..).to_string();
        for (url, answer) in urls.iter().zip(["200 run 1", "200 run 1 (replay)"]) {
            let app = App::counting(layer(BoxStore::connect(url).await.unwrap()));
            app.send(post(&key)).await.is(answer);
        }
    }
}

#[tokio::test]
async fn a_bad_url_names_its_cause_and_no_password() {
    for (url, cause) in [
        ("", "must be"),
        ("hunter2", "must be"),
        ("mysql://app:hunter2@127.0.0.1/app", "must be"),
        ("sqlite://app:hunter2@host/keys.db", "only a path"),
        ("sqlite:keys.db?key=hunter2", "only a path"),
        ("sqlite::memory:", "not a local file"),
    ] {
        assert_names_cause(BoxStore::connect(url).await.unwrap_err(), Misconfigured, cause);
    }
}
