//! Commits a batch of calls with one sync, and answers them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use tokio::{
    sync::{Mutex, MutexGuard},
    time::Instant,
};

use super::{
    call::{Applied, Changed},
    connection::{Connection, MAX_CALLS},
    error::{LONGEST_LOCK_WAIT, classify, is_busy, locked, may_have_applied, pause, when_free},
};
use crate::store::{
    RecordId, StoreError,
    sql::{
        Call,
        batch::{Job, Priority, Sink},
    },
};

pub(super) struct Writer {
    connection: Mutex<Connection>,
    is_crowded: AtomicBool,
}

impl Writer {
    pub(super) fn new(connection: Mutex<Connection>) -> Self {
        Self { connection, is_crowded: AtomicBool::new(false) }
    }

    /// Whether the last batch changed several records.
    pub(super) fn is_crowded(&self) -> bool {
        self.is_crowded.load(Relaxed)
    }

    /// For a call that is made between batches.
    pub(super) async fn connection(&self) -> MutexGuard<'_, Connection> {
        self.connection.lock().await
    }

    pub(super) async fn sweep(&self) -> Result<u64, StoreError> {
        when_free(|| async { self.connection.lock().await.sweep().await }).await
    }

    /// Waits for the file's lock until the deadline. Jobs whose callers give up are taken out.
    async fn commit(
        &self,
        jobs: &mut Vec<Job<Self>>,
        deadline: Instant,
    ) -> sqlx::Result<Vec<Changed>> {
        loop {
            let mut connection = self.connection.lock().await;
            jobs.retain(Job::is_wanted);
            if jobs.is_empty() {
                return Ok(Vec::new());
            }
            let calls: Vec<_> = jobs.iter().map(|job| &job.call).collect();
            let result = connection.write(&calls).await;
            drop(connection);
            self.is_crowded.store(result.as_ref().is_ok_and(|changed| changed.len() > 1), Relaxed);
            match result {
                Err(error) if is_busy(&error) && Instant::now() < deadline => pause().await,
                result => return result,
            }
        }
    }

    /// Every call is safe to send twice, so this also follows a batch that may have applied.
    async fn send_singly(
        &self,
        batch: Vec<Job<Self>>,
        deadline: Instant,
        batch_may_have_applied: bool,
    ) {
        for job in batch {
            let mut alone = vec![job];
            match self.commit(&mut alone, deadline).await {
                Ok(changed) => answer(alone, changed),
                Err(error) => fail(alone.pop(), error, batch_may_have_applied),
            }
        }
    }
}

impl Sink for Writer {
    type Call = Call;
    /// `None` if the call changed nothing.
    type Reply = Option<Applied>;

    const MAX_BYTES: usize = 1 << 20;

    fn senders(&self) -> usize {
        1
    }

    fn max_calls(&self, _: usize) -> usize {
        MAX_CALLS
    }

    fn id(call: &Call) -> &RecordId {
        call.id()
    }

    fn bytes(call: &Call) -> usize {
        call.bytes()
    }

    fn priority(call: &Call) -> Priority {
        call.priority()
    }

    async fn send(self: Arc<Self>, mut batch: Vec<Job<Self>>) {
        batch.sort_by_key(|job| job.call.kind());
        let deadline = Instant::now() + LONGEST_LOCK_WAIT;
        match self.commit(&mut batch, deadline).await {
            Ok(changed) => answer(batch, changed),
            Err(error) if batch.len() == 1 => fail(batch.pop(), error, false),
            Err(error) if is_busy(&error) => {
                batch.into_iter().for_each(|job| job.answer(Err(locked())));
            }
            Err(error) => self.send_singly(batch, deadline, may_have_applied(&error)).await,
        }
    }
}

fn answer(jobs: Vec<Job<Writer>>, mut changed: Vec<Changed>) {
    changed.sort_unstable();
    for job in jobs {
        let found = changed.binary_search_by(|(id, ..)| id[..].cmp(job.call.id().as_bytes()));
        job.answer(Ok(found.ok().map(|index| (changed[index].1, changed[index].2.take()))));
    }
}

fn fail(job: Option<Job<Writer>>, error: sqlx::Error, batch_may_have_applied: bool) {
    let may_have_applied = batch_may_have_applied || may_have_applied(&error);
    if let Some(job) = job {
        job.answer(Err(classify(error).with_may_have_applied(may_have_applied)));
    }
}
