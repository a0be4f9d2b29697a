//! Steps in Redis, beyond the conformance suite.

use axum::extract::Request;
use http::StatusCode;
use redis::{RedisResult, ToRedisArgs, Value};
use tower_idempotency::{
    Attempt, IdempotencyStore, RedisStore, StepError,
    store::{Claim, ClaimOutcome, Fingerprint, Owner, RecordId, RecordState, StoredSteps},
};

use crate::{harness::*, support::*};

/// Takes one step, whose value is its run's number and `padding` bytes. It passes one gate before
/// the step and one after. The first run then fails.
fn app(store: RedisStore, padding: usize, gates: [Option<Gate>; 2]) -> App {
    App::new(layer(store), move |run, request: Request| {
        let attempt = request.extensions().get::<Attempt>().unwrap().clone();
        let [before, after] = gates.clone();
        async move {
            pass(before).await;
            let charge = async |_| Ok::<_, StatusCode>((run, "x".repeat(padding)));
            let (charged_in, _) = attempt.step("charge", charge).await?;
            pass(after).await;
            if run == 1 {
                return Err(StepError::Failed(StatusCode::BAD_GATEWAY));
            }
            Ok(format!("charged in run {charged_in}"))
        }
    })
}

async fn pass(gate: Option<Gate>) {
    if let Some(gate) = gate {
        gate.pass().await;
    }
}

fn key() -> String {
    format!("idempotency:{}", claim("k").id())
}

async fn until_stored(store: &RedisStore) {
    let steps = async || store.lookup(claim("k").id()).await.unwrap()?.steps().cloned();
    eventually("a stored step", steps).await;
}

/// Calls the script of the release from before steps.
fn old_script(server: &Redis, arguments: impl ToRedisArgs) -> RedisResult<Value> {
    let script = include_str!("../formats/redis-script-1.lua");
    redis::cmd("EVAL").arg((script, 1, key())).arg(arguments).query(&mut server.connection())
}

#[tokio::test]
async fn the_stored_form_of_steps_opens() {
    let server = Redis::start("");
    for line in include_str!("../formats/redis-steps-1.txt").lines().skip(1) {
        let (key, value) = line.split_once(' ').unwrap();
        let value = hex::decode(value.replace(' ', "")).unwrap();
        redis::cmd("SET").arg((key, value, "EX", 3600)).exec(&mut server.connection()).unwrap();
    }
    let store = RedisStore::connect(&server.url()).await.unwrap();
    let steps = Some(StoredSteps::from_bytes(&b"\x01\x01\x06charge\x017"[..]));
    let id = |byte| RecordId::from_bytes([byte; 16]);
    for (byte, state) in [(2, RecordState::Running), (3, RecordState::Lapsed)] {
        let record = store.lookup(&id(byte)).await.unwrap().unwrap();
        assert_eq!((record.state(), record.steps()), (&state, steps.as_ref()));
    }
    let retry = Claim::new(id(3), Fingerprint::from_bytes([7; 32]), Owner::from_bytes([1; 16]));
    assert_eq!(store.claim(&retry).await.unwrap(), ClaimOutcome::granted_with_steps(3, steps));
}

#[tokio::test]
async fn an_older_release_neither_runs_nor_harms_a_record_with_steps() {
    let server = Redis::start("");
    let store = RedisStore::connect(&server.url()).await.unwrap();
    let after = Gate::default();
    let app = app(store.clone(), 0, [None, Some(after.clone())]);
    let stored = || {
        let ask = |command| format!("{command} {}", key());
        (server.ask::<Vec<u8>>(&ask("GET")), server.ask::<i64>(&ask("PEXPIRETIME")))
    };
    let is_left_alone = || {
        let before = stored();
        let (owner, fingerprint) = (&before.0[2..18], &before.0[18..50]);
        let finished = [b"\x01F", &before.0[2..54], b"stale"].concat();
        for reply in [
            old_script(&server, ("claim", &[1_u8; 16][..], fingerprint, 9000, 9000, 1, 1)),
            old_script(&server, ("complete", &before.0[..62], finished, 9000)),
            old_script(&server, ("renew", owner, 9000)),
            old_script(&server, ("release", owner)),
            old_script(&server, ("abandon", owner)),
            old_script(&server, ("lookup", "")),
        ] {
            assert_eq!(reply.unwrap_err().code(), Some("UNREADABLE"));
        }
        // A renewal may have moved the lease.
        let now = stored();
        assert_eq!(
            (&now.0[..54], &now.0[62..], now.1),
            (&before.0[..54], &before.0[62..], before.1)
        );
    };

    let running = app.start(post("k")).await;
    until_stored(&store).await;
    assert_eq!(stored().0[62..], *b"\0\0\0\0\0\x10\0\x01\x01\x01\x06charge\x06[1,\"\"]");
    is_left_alone();
    after.open();
    assert_eq!(running.await.unwrap().status, 502);
    is_left_alone();

    settled(|| app.send(post("k"))).await.is("200 charged in run 1");
    let Value::Array(found) = old_script(&server, ("lookup", "")).unwrap() else { panic!() };
    assert_eq!(found[0], Value::BulkString(b"finished".into()));
}

#[tokio::test]
async fn a_full_server_takes_a_step_with_the_documented_permissions() {
    let server = Redis::start(
        "user app on >hunter2 ~idempotency:* +set +get +del +pexpiretime +time +eval +evalsha +ping",
    );
    let store = RedisStore::connect(&server.url().replace("//", "//app:hunter2@")).await.unwrap();
    let before = Gate::default();
    let app = app(store, 0, [Some(before.clone()), None]);
    let running = app.start(post("k")).await;
    server.ask::<()>("CONFIG SET maxmemory 1");
    before.open();
    assert_eq!(running.await.unwrap().status, 502);
    settled(|| app.send(post("k"))).await.is("200 charged in run 1");
}

#[tokio::test]
async fn a_duplicate_reads_the_steps_only_once() {
    const PADDING: usize = 900_000;
    for replicas in [0, 1] {
        let server = Redis::start("");
        let _replica = server.replica().await;
        let builder = RedisStore::builder().wait_for_replicas(replicas, 60 * SECOND);
        let store = builder.connect(&server.url()).await.unwrap();
        let app = app(store.clone(), PADDING, [None, Some(Gate::default())]);
        let _running = app.start(post("k")).await;
        until_stored(&store).await;
        // What goes to the replica counts too.
        let sent = || {
            let stats = server.ask::<redis::InfoDict>("INFO stats");
            let count = |name| stats.get::<usize>(name).unwrap();
            count("total_net_output_bytes") - count("total_net_repl_output_bytes")
        };
        let before = sent();
        app.send(post("k")).await.is("409 in_flight");
        assert_eq!((sent() - before) / PADDING, 1);
    }
}

#[tokio::test]
async fn a_step_and_a_takeover_with_steps_wait_for_replicas() {
    let server = Redis::start("");
    let replica = server.replica().await;
    let builder = RedisStore::builder().wait_for_replicas(1, SECOND / 10);
    let store = builder.connect(&server.url()).await.unwrap();
    let warm_up = async || store.claim(&claim(&fastrand::u64(..).to_string())).await.ok();
    eventually("an acknowledged claim", warm_up).await;
    let before = Gate::default();
    let app = app(store.clone(), 0, [Some(before.clone()), None]);
    let running = app.start(post("k")).await;

    replica.ask::<()>("REPLICAOF NO ONE");
    server.ask::<()>("CONFIG RESETSTAT");
    before.open();
    let waits = || {
        let stats = server.ask::<String>("INFO commandstats");
        stats.split("cmdstat_wait:calls=").nth(1)?.split(',').next()?.parse::<u32>().ok()
    };
    eventually("a write that is sent again", async || waits().filter(|waits| *waits > 2)).await;
    assert!(!running.is_finished());
    replica.ask::<()>(&format!("REPLICAOF 127.0.0.1 {}", server.port));
    assert_eq!(running.await.unwrap().status, 502);

    replica.ask::<()>("REPLICAOF NO ONE");
    let record = store.lookup(claim("k").id()).await.unwrap().unwrap();
    assert!(record.steps().is_some());
    let retry = Claim::new(*claim("k").id(), *record.fingerprint(), Owner::from_bytes([1; 16]));
    assert!(store.claim(&retry).await.unwrap_err().to_string().contains("too few Redis replicas"));
}
