//! A release and today's code on one store, each finishing what the other began.
//!
//! A scenario takes a [`Mix`], and is listed at the end of this file with the releases that have
//! what it needs.

mod checkout;
mod responses;
mod resuming;
mod steps;
mod tracking;

use std::{path::PathBuf, process::Command};

use futures_util::future::join_all;
use tokio::task::block_in_place;

use crate::harness::{Example, Postgres, Redis, Scratch};

const ALL: &[&str] = &["fb61b1c", "84abfbb", "105ebef"];
const WITH_STEPS: &[&str] = &["84abfbb", "105ebef"];
const WITH_TRACKING: &[&str] = &["105ebef"];
const WITHOUT_TRACKING: &[&str] = &["fb61b1c", "84abfbb"];

#[derive(Clone, Copy, Debug)]
enum Code {
    Release(&'static str),
    Today,
}

#[derive(Clone, Copy)]
enum Store {
    Redis,
    Postgres,
    Sqlite,
}

/// An empty store. `first` starts on it first, so that it makes the schema.
struct Mix {
    first: Code,
    second: Code,
    url: String,
    scratch: Scratch,
    _redis: Option<Redis>,
}

impl Mix {
    async fn new(store: Store, [first, second]: [Code; 2]) -> Self {
        let (scratch, mut redis) = (Scratch::new(), None);
        let url = match store {
            Store::Redis => redis.insert(Redis::start("")).url(),
            Store::Postgres => Postgres::shared().database().await,
            Store::Sqlite => format!("sqlite:{}", scratch.file("store.db")),
        };
        Self { first, second, url, scratch, _redis: redis }
    }

    fn command(&self, code: Code, example: &str) -> Command {
        let arguments = ["--store", &self.url, "--lease", "3000"];
        let Code::Release(commit) = code else { return Example::command(example, &arguments) };
        let built = std::env::var_os("TEST_RELEASES").expect("tests/releases/run builds them");
        let examples = PathBuf::from(built).join(commit).join("target/debug/examples");
        Example::command_of(&examples.join(example), &arguments)
    }
}

fn start(command: &mut Command) -> Example {
    block_in_place(|| Example::run(command))
}

/// Runs the scenario as an upgrade from each release, and as a return to it.
async fn both_ways<F>(store: Store, releases: &[&'static str], scenario: fn(Mix) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let orders = releases.iter().flat_map(|commit| {
        [[Code::Release(commit), Code::Today], [Code::Today, Code::Release(commit)]]
    });
    let runs = orders.map(async |order| {
        let outcome = tokio::spawn(scenario(Mix::new(store, order).await)).await;
        outcome.is_err().then_some(order)
    });
    let failed: Vec<_> = join_all(runs).await.into_iter().flatten().collect();
    assert!(failed.is_empty(), "failed in these orders: {failed:?}");
}

macro_rules! on_each_store {
    ($($module:ident::$scenario:ident with $releases:ident),+ $(,)?) => {
        on_each_store!(redis, Redis: $($module::$scenario with $releases),+);
        on_each_store!(postgres, Postgres: $($module::$scenario with $releases),+);
        on_each_store!(sqlite, Sqlite: $($module::$scenario with $releases),+);
    };
    ($name:ident, $store:ident: $($module:ident::$scenario:ident with $releases:ident),+) => {
        mod $name {
            use super::*;

            $(#[tokio::test(flavor = "multi_thread")]
            #[ignore = "tests/releases/run builds the releases, and then runs this"]
            async fn $scenario() {
                both_ways(Store::$store, $releases, $module::$scenario).await;
            })+
        }
    };
}

on_each_store!(
    responses::one_replays_waits_for_and_takes_over_from_the_other with ALL,
    steps::one_resumes_the_steps_of_the_other with WITH_STEPS,
    steps::one_resumes_the_encrypted_steps_of_the_other with WITH_STEPS,
    tracking::a_release_never_runs_a_tracked_record_as_new with WITHOUT_TRACKING,
    resuming::one_finishes_the_tracked_records_of_the_other with WITH_TRACKING,
    resuming::one_finishes_the_encrypted_tracked_records_of_the_other with WITH_TRACKING,
);
