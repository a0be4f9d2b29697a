use tower_idempotency::{
    IdempotencyStore, RedisStore,
    store::{ClaimOutcome, RecordId, StoreErrorKind::*},
};

use crate::{harness::*, support::*};

fn key_of(key: &str) -> String {
    format!("idempotency:{}", RecordId::new("", key))
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_recovers_from_a_crash_under_load() {
    let mut server = Redis::start("appendonly yes\nappendfsync always");
    let load = Load::start(RedisStore::connect(&server.url()).await.unwrap()).await;
    for _ in 0..2 {
        server.restart();
        load.progress().await;
    }
    load.finish().await;
}

#[tokio::test]
async fn a_stopped_server_means_503_and_a_restarted_one_no_error() {
    let mut server = Redis::start("appendonly yes\nappendfsync always");
    let app = App::counting(layer(RedisStore::connect(&server.url()).await.unwrap()));
    app.send(post("a")).await.is("200 run 1");

    server.restart();
    app.send(post("a")).await.is("200 run 1 (replay)");
    app.send(post("b")).await.is("200 run 2");
    server.ask::<()>("SCRIPT FLUSH");
    app.send(post("c")).await.is("200 run 3");
    app.send(post("c")).await.is("200 run 3 (replay)");

    server.process.kill();
    app.send(post("d")).await.is("503 store_unavailable");
    assert_eq!(app.runs(), 3);
}

#[tokio::test]
async fn a_first_request_sends_two_commands_and_a_replay_one() {
    let server = Redis::start("");
    let app = App::counting(layer(RedisStore::connect(&server.url()).await.unwrap()));
    let completion = if server.has_ifeq() { "SET" } else { "EVALSHA" };
    let mut monitor = server.connection();
    redis::cmd("MONITOR").exec(&mut monitor).unwrap();
    for expected in [&["SET", completion][..], &["SET"]] {
        app.send(post("k")).await;
        server.ask::<String>("ECHO end");
        let lines = std::iter::repeat_with(|| {
            redis::from_redis_value::<String>(monitor.recv_response().unwrap()).unwrap()
        });
        let commands: Vec<_> = (lines.take_while(|line| !line.contains("ECHO")))
            .filter(|line| !line.contains(" lua]"))
            .map(|line| line.split('"').nth(1).unwrap().to_owned())
            .filter(|command| !matches!(&**command, "PING" | "CLIENT"))
            .collect();
        assert_eq!(commands, expected);
    }
}

#[tokio::test]
async fn a_full_server_refuses_new_keys_and_keeps_the_rest_working() {
    let server = Redis::start("");
    let layer = layer(RedisStore::connect(&server.url()).await.unwrap());
    let (app, gate) = App::gated(layer);
    let running = app.start(post("old")).await;
    server.ask::<()>("CONFIG SET maxmemory 1");

    app.send(post("new")).await.is("503 store_unavailable").says("is full");
    app.send(post("old")).await.is("409 in_flight");
    gate.open();
    running.await.unwrap().is("200 run 1");
    app.send(post("old")).await.is("200 run 1 (replay)");
}

#[tokio::test]
async fn an_evicting_server_is_warned_of_where_config_is_forbidden() {
    for (policy, warns) in [("noeviction", false), ("volatile-lru", true), ("allkeys-lfu", true)] {
        let server = Redis::start(&format!("maxmemory-policy {policy}\nrename-command CONFIG ''"));
        let service = Example::start("messages", &["--store", &server.url()]);
        assert_eq!(service.process.output().contains("may evict live records"), warns, "{policy}");
        assert_eq!(service.send(sms("k", "+15005550006")).await.status, 202);
    }
}

#[tokio::test]
async fn the_documented_permissions_are_enough() {
    let server = Redis::start(
        "user app on >hunter2 ~billing:* +set +get +del +pexpiretime +time +eval +evalsha +ping",
    );
    let url = server.url().replace("//", "//app:hunter2@");
    let store = RedisStore::builder().key_prefix("billing:").connect(&url).await.unwrap();
    assert_eq!(tower_idempotency::store::testing::broken_rules(store).await, [""; 0]);
    assert_names_cause(RedisStore::connect(&url).await.unwrap_err(), Misconfigured, "permissions");
}

#[tokio::test]
async fn prefixes_keep_stores_on_one_connection_apart() {
    let client = redis::Client::open(Redis::shared().url()).unwrap();
    let config = redis::AsyncConnectionConfig::new().set_response_timeout(None);
    let connection = client.get_multiplexed_async_connection_with_config(&config).await.unwrap();
    for prefix in ["a:", "b:"] {
        let store = RedisStore::builder().key_prefix(prefix).with_connection(connection.clone());
        let outcome = store.await.unwrap().claim(&claim("k")).await.unwrap();
        assert_eq!(outcome, ClaimOutcome::granted(1));
    }
}

#[tokio::test]
async fn a_bad_setup_names_its_cause_and_not_the_password() {
    let server = Redis::start("requirepass hunter2");
    let login = |url: String, password| url.replace("//", &format!("//:{password}@"));
    let replica = Redis::shared().replica().await;
    for (url, kind, cause) in [
        (login(server.url(), "hunter3"), Misconfigured, "invalid username-password"),
        (server.url(), Misconfigured, "uthentication required"),
        (login(server.url(), "hunter2") + "/zero", Misconfigured, "database number"),
        (login(format!("redis://127.0.0.1:{}", free_port()), "hunter2"), Unavailable, "refused"),
        (replica.url(), Unavailable, "is a replica"),
    ] {
        assert_names_cause(RedisStore::connect(&url).await.unwrap_err(), kind, cause);
    }
}

#[tokio::test]
async fn a_foreign_or_damaged_value_is_not_an_absent_record() {
    let server = Redis::start("");
    let app = App::counting(layer(RedisStore::connect(&server.url()).await.unwrap()));
    let later_version = format!("\x02F{}", "x".repeat(60));
    for (key, command, value) in [
        ("list", "LPUSH", "x"),
        ("text", "SET", "x"),
        ("short", "SET", "\x01F"),
        ("later", "SET", &later_version),
    ] {
        server.ask::<()>(&format!("{command} {} {value}", key_of(key)));
        app.send(post(key)).await.is("503 store_unavailable").says("unreadable");
    }
    assert_eq!(app.runs(), 0);
}

#[tokio::test]
async fn version_1_of_the_layout_opens() {
    let server = Redis::start("");
    for line in include_str!("../formats/redis-1.txt").lines().filter(|line| !line.starts_with('#'))
    {
        let (key, value) = line.split_once(' ').unwrap();
        let value = hex::decode(value.replace(' ', "")).unwrap();
        let mut set = redis::cmd("SET");
        set.arg(key).arg(value).arg(("EX", 3600)).exec(&mut server.connection()).unwrap();
    }
    assert_holds_samples(&RedisStore::connect(&server.url()).await.unwrap()).await;
}
