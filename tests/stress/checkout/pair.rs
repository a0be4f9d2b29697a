//! Two instances of the example on one store, which a test kills, pauses and starts again.

use std::time::Duration;

use tokio::{task::block_in_place, time::sleep};

use super::{
    audit::{Entry, Run, read_book, read_runs},
    caller::Addresses,
    stores::Store,
};
use crate::{
    harness::{Example, Redis, Scratch},
    support::request,
};

pub(super) const BOTH: [usize; 2] = [0, 1];

pub(super) struct Pair {
    /// `None` while an instance is down.
    instances: [Option<Example>; 2],
    pub(super) addresses: Addresses,
    pub(super) store: Store,
    pub(super) url: String,
    pub(super) books: Scratch,
    encrypts: bool,
    pub(super) options: Vec<String>,
    /// Those of instances that are dead.
    runs: Vec<Run>,
    _redis: Option<Redis>,
}

impl Pair {
    /// An empty store, with both instances down. Each will get `options` as it starts.
    pub(super) async fn new(store: Store, encrypts: bool, options: &[&str]) -> Self {
        // Killing a process, unlike cutting the power, loses nothing without a disk.
        let books = Scratch::quick();
        let (url, _redis) = store.create(&books).await;
        let options = options.iter().map(ToString::to_string).collect();
        let (instances, addresses, runs) = Default::default();
        Self { instances, addresses, store, url, books, encrypts, options, runs, _redis }
    }

    pub(super) fn instance(&self, index: usize) -> &Example {
        self.instances[index].as_ref().unwrap()
    }

    pub(super) fn secrets(&self) -> Option<(&'static str, String)> {
        self.encrypts.then(|| ("IDEMPOTENCY_SECRETS", "5e".repeat(32)))
    }

    pub(super) fn start(&mut self, index: usize, lease: Duration) {
        let lease = lease.as_millis().to_string();
        let arguments = ["--store", &self.url, "--books", &self.books.file(""), "--lease", &lease];
        let mut command = Example::command("checkout", &arguments);
        command.args(&self.options);
        command.envs(self.secrets());
        // A backtrace is written in pieces, which would break up the lines that it prints.
        command.env("RUST_BACKTRACE", "0");
        let instance = block_in_place(|| Example::run(&mut command));
        self.addresses.lock().unwrap()[index] = Some(instance.address);
        self.instances[index] = Some(instance);
    }

    /// Returns what the instance had printed, which is nothing if it was down.
    pub(super) fn kill(&mut self, victim: usize) -> String {
        self.addresses.lock().unwrap()[victim] = None;
        let Some(mut instance) = self.instances[victim].take() else { return String::new() };
        block_in_place(|| instance.process.kill());
        let output = instance.process.output();
        self.runs.extend(read_runs(&output));
        output
    }

    /// Stops the instance for longer than `lease`, and then for `meanwhile`. As it wakes, its held
    /// attempts go on. Returns what it had printed before that.
    pub(super) async fn pause<T>(
        &self,
        victim: usize,
        lease: Duration,
        meanwhile: impl Future<Output = T>,
    ) -> (String, T) {
        let paused = self.instance(victim);
        block_in_place(|| paused.process.signal("STOP"));
        sleep(lease * 5 / 4).await;
        let outcome = meanwhile.await;
        let output = paused.process.output();
        block_in_place(|| paused.process.signal("CONT"));
        assert_eq!(paused.send(request("POST /resume", &[], "")).await.status, 200);
        (output, outcome)
    }

    /// Ends both instances, and returns the runs of all that ever started.
    pub(super) fn drain(&mut self) -> Vec<Run> {
        for index in BOTH {
            // A drain lets an attempt reach its end though its caller has left or it was overtaken.
            let process = &mut self.instances[index].as_mut().unwrap().process;
            process.signal("INT");
            assert!(block_in_place(|| process.wait()).success());
            self.kill(index);
        }
        std::mem::take(&mut self.runs)
    }

    pub(super) fn book(&self, name: &str) -> Vec<Entry> {
        read_book(&self.books.file(name))
    }

    pub(super) async fn orders(&self) -> Vec<Entry> {
        self.store.orders(&self.url, &self.books).await
    }
}
