//! Sorts queued calls into statements. A call that its batch cannot answer is then made alone.

use std::{collections::BTreeMap, iter, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout, timeout_at},
};

use super::{
    calls::{Calls, Replies},
    database::{Database, Limit, LockWait},
    failure::{copy, unavailable},
    statements::Statements,
};
use crate::store::{
    Claim, ClaimOutcome, RecordId, StepWrite, StoreError, StoredResponse,
    sql::batch::{Job, Priority, Sink},
};

/// The next batch waits no longer than this for one that met a lock or a silent connection.
const MAX_HOLDUP: Duration = Duration::from_millis(100);

pub(super) enum Write {
    Renew(Claim),
    Complete(Claim, StoredResponse),
    Steps(Claim, StepWrite),
    Release(Claim),
    Abandon(Claim),
    Forget(RecordId),
    Claim(Claim),
}

pub(super) enum Reply {
    Claimed(ClaimOutcome),
    Applied(bool),
}

pub(super) struct Writer {
    pub(super) database: Database,
    statements: Statements,
    /// Takeovers and large replays go one by one. They get half of the connections, and leave the
    /// rest to work that has started.
    lone_claims: Semaphore,
}

impl Write {
    /// Calls of one kind share a statement. The lower kinds ask for a connection first.
    fn kind(&self) -> (u8, bool) {
        match self {
            Self::Renew(claim) => (0, claim.is_tracked()),
            Self::Complete(claim, _) => (1, claim.is_tracked()),
            Self::Steps(..) => (2, false),
            Self::Release(_) => (3, false),
            Self::Abandon(_) => (4, false),
            Self::Forget(_) => (5, false),
            Self::Claim(claim) => (6, claim.is_tracked()),
        }
    }
}

impl Sink for Writer {
    type Call = (Write, Limit);
    type Reply = Reply;

    const MAX_BYTES: usize = 1 << 20;

    fn senders(&self) -> usize {
        2
    }

    /// Half is left for the other sender, so that the server need not wait for us between batches.
    fn max_calls(&self, ready: usize) -> usize {
        ready.div_ceil(2).clamp(32, 512)
    }

    fn id((write, _): &Self::Call) -> &RecordId {
        match write {
            Write::Claim(claim)
            | Write::Renew(claim)
            | Write::Complete(claim, _)
            | Write::Steps(claim, _)
            | Write::Release(claim)
            | Write::Abandon(claim) => claim.id(),
            Write::Forget(id) => id,
        }
    }

    fn bytes((write, _): &Self::Call) -> usize {
        match write {
            Write::Complete(_, response) => response.as_bytes().len(),
            Write::Steps(_, write) => write.steps().as_bytes().len(),
            Write::Claim(claim) => claim.label_bytes().len(),
            _ => 0,
        }
    }

    fn priority((write, _): &Self::Call) -> Priority {
        match write {
            Write::Renew(_) => Priority::Renewal,
            Write::Claim(_) => Priority::Claim,
            _ => Priority::Write,
        }
    }

    async fn send(self: Arc<Self>, mut batch: Vec<Job<Self>>) {
        batch.sort_unstable_by_key(|job| *Self::id(&job.call).as_bytes());
        let mut kinds = BTreeMap::<_, Vec<_>>::new();
        for job in batch {
            kinds.entry(job.call.0.kind()).or_default().push(job);
        }
        let sent = tokio::spawn(async move {
            join_all(kinds.into_values().map(|jobs| self.send_kind(jobs))).await;
        });
        let _ = timeout(MAX_HOLDUP, sent).await;
    }
}

impl Writer {
    pub(super) fn new(database: Database, statements: Statements) -> Self {
        let lone_claims = Semaphore::new(database.connections.max().div_ceil(2) as usize);
        Self { database, statements, lone_claims }
    }

    pub(super) fn calls(&self, limit: Limit) -> Calls<'_> {
        Calls { database: &self.database, statements: &self.statements, limit, reserved: None }
    }

    /// Waits for a connection, so that calls which are given up meanwhile can be left out.
    async fn reserve(&self, limit: Limit) -> Result<Calls<'_>, StoreError> {
        Ok(Calls { reserved: Some(self.database.borrow(limit).await?), ..self.calls(limit) })
    }

    async fn send_kind(self: &Arc<Self>, mut jobs: Vec<Job<Self>>) {
        let longest = jobs.iter().map(|job| job.call.1).max_by_key(|limit| limit.deadline);
        let Some(limit) = longest else { return };
        let mut calls = match self.reserve(limit).await {
            Ok(calls) => calls,
            Err(error) => return fail(jobs, error),
        };
        jobs.retain(Job::is_wanted);
        let Some(latest) = jobs.iter().map(|job| job.call.1.deadline).min() else { return };
        let writes: Vec<_> = jobs.iter().map(|job| &job.call.0).collect();
        match send_together(&mut calls, &writes, latest).await {
            Ok(replies) => {
                for (job, reply) in iter::zip(jobs, replies) {
                    match reply {
                        Some(reply) => job.answer(Ok(reply)),
                        // The batch may have been sent twice, and have applied the first time.
                        None => self.spawn_alone(job, true),
                    }
                }
            }
            // One bad record must not fail the others.
            Err(error) if jobs.len() > 1 && !error.may_have_applied() => {
                jobs.into_iter().for_each(|job| self.spawn_alone(job, false));
            }
            Err(error) => fail(jobs, error),
        }
    }

    fn spawn_alone(self: &Arc<Self>, job: Job<Self>, may_have_applied: bool) {
        let writer = self.clone();
        tokio::spawn(async move {
            let reply = writer.send_alone(&job).await.map_err(|error| {
                let may_have_applied = may_have_applied || error.may_have_applied();
                error.with_may_have_applied(may_have_applied)
            });
            job.answer(reply);
        });
    }

    /// Tries again while the record is locked.
    async fn send_alone(&self, job: &Job<Self>) -> Result<Reply, StoreError> {
        let (write, limit) = (&job.call.0, job.call.1);
        let _place = match write {
            Write::Claim(_) => Some(
                (timeout_at(limit.deadline, self.lone_claims.acquire()).await)
                    .map_err(|_| unavailable("no connection to PostgreSQL was free in time"))?,
            ),
            _ => None,
        };
        let mut wait = LockWait::within(limit);
        loop {
            let mut calls = self.reserve(limit).await?;
            if !job.is_wanted() {
                return Err(unavailable("the call was given up"));
            }
            let mut replies = send_together(&mut calls, &[write], limit.deadline).await?;
            if let Some(Some(reply)) = replies.pop() {
                return Ok(reply);
            }
            wait.pause().await?;
        }
    }
}

/// `writes` are of one kind, and sorted by id. No claim of several is granted after `latest`.
async fn send_together(
    calls: &mut Calls<'_>,
    writes: &[&Write],
    latest: Instant,
) -> Replies<Reply> {
    let (mut claims, mut responses, mut steps) = (Vec::new(), Vec::new(), Vec::new());
    for write in writes {
        match write {
            Write::Claim(claim)
            | Write::Renew(claim)
            | Write::Release(claim)
            | Write::Abandon(claim) => claims.push(claim),
            Write::Complete(claim, response) => {
                claims.push(claim);
                responses.push(response);
            }
            Write::Steps(claim, write) => {
                claims.push(claim);
                steps.push(write);
            }
            Write::Forget(_) => {}
        }
    }
    let applied = match writes {
        [Write::Claim(claim)] => return Ok(vec![Some(Reply::Claimed(calls.claim(claim).await?))]),
        [Write::Claim(_), ..] => {
            return Ok(wrap(calls.first_claims(&claims, latest).await?, Reply::Claimed));
        }
        [Write::Complete(claim, response)] if calls.try_complete(claim, response).await? => {
            vec![Some(true)]
        }
        [Write::Complete(..), ..] => calls.completions(&claims, &responses).await?,
        [Write::Renew(_), ..] => calls.renewals(&claims).await?,
        [Write::Steps(..), ..] => calls.step_writes(&claims, &steps).await?,
        [Write::Release(_), ..] => calls.releases(&claims).await?,
        [Write::Abandon(_), ..] => calls.lapses(&claims).await?,
        [Write::Forget(id)] => vec![Some(calls.forget(id).await?)],
        [] | [Write::Forget(_), ..] => vec![None; writes.len()],
    };
    Ok(wrap(applied, Reply::Applied))
}

fn wrap<T>(replies: Vec<Option<T>>, as_reply: fn(T) -> Reply) -> Vec<Option<Reply>> {
    replies.into_iter().map(|reply| reply.map(as_reply)).collect()
}

fn fail(mut jobs: Vec<Job<Writer>>, error: StoreError) {
    let Some(last) = jobs.pop() else { return };
    jobs.into_iter().for_each(|job| job.answer(Err(copy(&error))));
    last.answer(Err(error));
}
