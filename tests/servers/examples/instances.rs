//! Two processes of the `messages` example on one store, for each shared store.

use futures_util::future::join_all;

use crate::{harness::*, support::*};

const SLOW: &str = "+15005550408";

fn pair(store: &str, arguments: &[&str]) -> [Example; 2] {
    let arguments = [&["--store", store], arguments].concat();
    std::thread::scope(|scope| {
        let starting = [(); 2].map(|()| scope.spawn(|| Example::start("messages", &arguments)));
        starting.map(|thread| thread.join().unwrap())
    })
}

fn unique_key() -> String {
    fastrand::u64(..).to_string()
}

async fn duplicates_spread_over_two_instances_run_once(store: &str) {
    let instances = pair(store, &[]);
    for round in 1..=10 {
        let key = unique_key();
        let sends = instances.iter().cycle().take(64).map(|to| to.send(sms(&key, "+15005550006")));
        let (accepted, refused): (Vec<_>, Vec<_>) =
            join_all(sends).await.into_iter().partition(|reply| reply.status == 202);
        refused.iter().for_each(|reply| _ = reply.is("409 in_flight"));
        assert_eq!(accepted.iter().filter(|reply| !reply.is_replay()).count(), 1);
        assert!(accepted.iter().all(|reply| reply.body == accepted[0].body));
        assert_eq!(instances[0].runs().len() + instances[1].runs().len(), round);
    }
}

async fn a_killed_instance_holds_its_key_only_for_the_lease(store: &str) {
    let ([mut doomed, survivor], key) = (pair(store, &["--lease", "3000"]), unique_key());
    tokio::spawn(send_to(doomed.address, sms(&key, SLOW)));
    doomed.until_running().await;
    doomed.process.kill();

    survivor.send(sms(&key, SLOW)).await.is("409 in_flight");
    let takeover = settled(|| survivor.send(sms(&key, SLOW))).await;
    assert_eq!(survivor.runs(), [format!("{SLOW} (attempt 2)")]);

    drop(survivor);
    let restarted = Example::start("messages", &["--store", store]);
    restarted.send(sms(&key, SLOW)).await.is(&format!("202 {} (replay)", takeover.text()));
}

async fn an_owner_paused_past_its_lease_changes_nothing(store: &str) {
    let ([mut paused, successor], key) = (pair(store, &["--lease", "3000"]), unique_key());
    let stale = tokio::spawn(send_to(paused.address, sms(&key, SLOW)));
    paused.until_running().await;
    paused.process.signal("STOP");
    let takeover = settled(|| successor.send(sms(&key, SLOW))).await;
    paused.process.signal("CONT");

    assert_ne!(stale.await.unwrap().unwrap().body, takeover.body);
    paused.process.signal("INT");
    paused.process.wait();
    successor.send(sms(&key, SLOW)).await.is(&format!("202 {} (replay)", takeover.text()));
    assert!(paused.process.output().contains("claim was lost"));
}

async fn a_duplicate_waits_for_another_instance(store: &str) {
    let ([first, second], key) = (pair(store, &["--contract", "relayos"]), unique_key());
    let original = tokio::spawn(send_to(first.address, sms(&key, SLOW)));
    first.until_running().await;
    let duplicate = second.send(sms(&key, SLOW)).await;
    duplicate.is(&format!("202 {} (replay)", original.await.unwrap().unwrap().text()));
    assert!(second.runs().is_empty());
}

macro_rules! on_each_store {
    ($($scenario:ident),+) => {
        on_each_store!(redis: |_| async { Redis::shared().url() }; $($scenario),+);
        on_each_store!(postgres: |_| Postgres::shared().database(); $($scenario),+);
        on_each_store!(pgbouncer: |_| PgBouncer::database(); $($scenario),+);
        on_each_store!(sqlite: |file| async move { format!("sqlite:{file}") }; $($scenario),+);
    };
    ($store:ident: $url:expr; $($scenario:ident),+) => {
        mod $store {
            use crate::harness::*;

            $(#[tokio::test]
            async fn $scenario() {
                let (scratch, url) = (Scratch::new(), $url);
                super::$scenario(&url(scratch.file("store.db")).await).await;
            })+
        }
    };
}

on_each_store!(
    duplicates_spread_over_two_instances_run_once,
    a_killed_instance_holds_its_key_only_for_the_lease,
    an_owner_paused_past_its_lease_changes_nothing,
    a_duplicate_waits_for_another_instance
);
