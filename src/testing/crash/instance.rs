//! Runs instances, each on a runtime of its own with paused time.
//!
//! A runtime that nobody drives is a process that has stopped, with every task that it spawned. The
//! runtimes live on a worker thread, so that the test outlives a handler that blocks for good.

use std::{
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use tokio::{
    runtime::{Builder, Handle, Runtime},
    time::{Instant, advance},
};

use super::stage::{Flaw, Stage, Stop};
use crate::engine::observer::OBSERVER;

/// How long, in real time, an instance may run without reaching a fault or an answer.
const PATIENCE: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce(&mut Vec<Runtime>) + Send>;

/// The thread that holds the runtimes of one history at a time. It ends once this is dropped.
pub(super) struct Worker(mpsc::Sender<Job>);

impl Worker {
    pub(super) fn start() -> Self {
        let (jobs, queue) = mpsc::channel::<Job>();
        let work = move || {
            let mut runtimes = Vec::new();
            queue.iter().for_each(|job| job(&mut runtimes));
        };
        // Handlers have large futures in a debug build.
        let thread = thread::Builder::new().name("crash-test".into()).stack_size(16 << 20);
        thread.spawn(work).expect("a crash test needs a thread");
        Self(jobs)
    }

    fn send(&self, job: impl FnOnce(&mut Vec<Runtime>) + Send + 'static) {
        // If the thread has died, the next turn times out.
        let _ = self.0.send(Box::new(job));
    }

    /// Makes the runtime of the history's next instance.
    pub(super) fn add_runtime(&self) -> Handle {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        let runtime = runtime.expect("a crash test needs a runtime");
        let handle = runtime.handle().clone();
        self.send(|runtimes| runtimes.push(runtime));
        handle
    }

    /// Call it only after the checks, since a process that is killed runs no destructors.
    pub(super) fn drop_runtimes(&self) {
        self.send(|runtimes| {
            OBSERVER.set(None);
            runtimes.drain(..).for_each(Runtime::shutdown_background);
        });
    }

    /// Moves the instance's clock on by `skip`, and runs it until something stops it. Returns that, and
    /// the time on its clock.
    pub(super) fn turn(
        &self,
        stage: &Arc<Stage>,
        instance: usize,
        skip: Duration,
    ) -> (Stop, Instant) {
        let ((done, ended), shared) = (mpsc::channel(), stage.clone());
        stage.give_turn(instance);
        self.send(move |runtimes| {
            let observed = shared.clone();
            OBSERVER.set(Some(Box::new(move |seen| observed.observe(instance, seen))));
            let _ = done.send(runtimes[instance - 1].block_on(async {
                if !skip.is_zero() {
                    advance(skip).await;
                }
                shared.wait_for_turn(0).await;
                Instant::now()
            }));
        });
        let now = ended.recv_timeout(PATIENCE).inspect_err(|_| stage.stop(Stop::Flaw(Flaw::Hangs)));
        let stop = stage.state().stop.take().filter(|_| now.is_ok());
        (stop.unwrap_or(Stop::Flaw(Flaw::Hangs)), now.unwrap_or_else(|_| Instant::now()))
    }
}
