//! What the crash test says of a handler is what a real kill does to it.

#[path = "../layer/crash/killable.rs"]
mod killable;

use std::{collections::HashSet, env, future::pending, process::Command, sync::Arc};

use futures_util::FutureExt;
use tower_idempotency::BoxStore;

use crate::{
    harness::{Example, Redis},
    support::{eventually, post, send_to},
};

/// Prints each call of the provider. In the first process the call then hangs, to be killed there.
#[tokio::test]
#[ignore = "a process that the test below starts"]
async fn instance() {
    let [url, bug, is_sound, hangs] =
        ["STORE", "BUG", "IS_SOUND", "HANGS"].map(|name| env::var(name).unwrap());
    let hangs = hangs == "true";
    let provider = move |key: Option<String>| {
        println!(
            "charged under {}",
            key.unwrap_or_else(|| format!("no key, {}", fastrand::u64(..)))
        );
        async move { if hangs { pending().await } else { Ok(()) } }.boxed()
    };
    let store = BoxStore::connect(&url).await.unwrap();
    let app = killable::app(store, Arc::new(provider), &bug, is_sound == "true");
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("\nListening on http://{}\nTry it with curl.", listener.local_addr().unwrap());
    axum::serve(listener, app).await.unwrap();
}

/// Plays the history that the crash test prints: the effect happens, the instance dies, and the
/// caller retries. Returns how many charges the provider has made.
async fn charges(url: &str, bug: &str, is_sound: bool) -> usize {
    let start = |hangs: bool| {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", "crash_test::instance", "--ignored", "--nocapture"]);
        command.envs([("STORE", url), ("BUG", bug)]);
        Example::run(
            command.envs([("IS_SOUND", is_sound.to_string()), ("HANGS", hangs.to_string())]),
        )
    };
    let calls = |instance: &Example| {
        let output = instance.process.output();
        output
            .lines()
            .filter(|line| line.starts_with("charged"))
            .map(String::from)
            .collect::<Vec<_>>()
    };
    let (key, mut first, second) =
        (format!("{bug}-{is_sound}").replace(' ', "-"), start(true), start(false));
    tokio::spawn(send_to(first.address, post(&key)));
    let charged = eventually("the first charge", async || calls(&first).pop()).await;
    first.process.kill();
    eventually("a final answer", async || {
        (second.send(post(&key)).await.status != 409).then_some(())
    })
    .await;
    calls(&second).into_iter().chain([charged]).collect::<HashSet<_>>().len()
}

#[tokio::test]
async fn a_real_kill_repeats_the_effect_of_each_bug_and_of_no_sound_form() {
    let redis = Redis::shared();
    for bug in killable::BUGS {
        let url = redis.url();
        let counts = tokio::join!(charges(&url, bug, false), charges(&url, bug, true));
        assert_eq!(counts, (2, 1), "{bug}");
    }
}
