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
    ClaimOutcome, RecordId, StoreError,
    sql::{
        Call,
        batch::{Job, Priority, Sink},
    },
};

/// The next batch waits no longer than this for one that met a lock or a silent connection.
const MAX_HOLDUP: Duration = Duration::from_millis(100);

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

/// Calls of one kind share a statement. The lower kinds ask for a connection first.
fn kind(call: &Call) -> (u8, bool) {
    match call {
        Call::Renew(claim) => (0, claim.is_tracked()),
        Call::Complete(claim, _) => (1, claim.is_tracked()),
        Call::SaveSteps(..) => (2, false),
        Call::Release(_) => (3, false),
        Call::Abandon { .. } => (4, false),
        Call::Forget(_) => (5, false),
        Call::Claim(claim) => (6, claim.is_tracked()),
    }
}

impl Sink for Writer {
    type Call = (Call, Limit);
    type Reply = Reply;

    const MAX_BYTES: usize = 1 << 20;

    fn senders(&self) -> usize {
        2
    }

    /// Takes half of the calls and leaves half for the other sender, so that the server always has a batch.
    fn max_calls(&self, ready: usize) -> usize {
        ready.div_ceil(2).clamp(32, 512)
    }

    fn id((call, _): &Self::Call) -> &RecordId {
        call.id()
    }

    fn bytes((call, _): &Self::Call) -> usize {
        call.bytes()
    }

    fn priority((call, _): &Self::Call) -> Priority {
        call.priority()
    }

    async fn send(self: Arc<Self>, mut batch: Vec<Job<Self>>) {
        batch.sort_unstable_by_key(|job| *Self::id(&job.call).as_bytes());
        let mut kinds = BTreeMap::<_, Vec<_>>::new();
        for job in batch {
            kinds.entry(kind(&job.call.0)).or_default().push(job);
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
    pub(super) async fn reserve(&self, limit: Limit) -> Result<Calls<'_>, StoreError> {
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
            Call::Claim(_) => Some(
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
async fn send_together(calls: &mut Calls<'_>, writes: &[&Call], latest: Instant) -> Replies<Reply> {
    let (mut claims, mut responses, mut steps) = (Vec::new(), Vec::new(), Vec::new());
    let mut graces = Vec::new();
    for write in writes {
        match write {
            Call::Claim(claim) | Call::Renew(claim) | Call::Release(claim) => claims.push(claim),
            Call::Abandon { claim, grace_millis } => {
                claims.push(claim);
                graces.push(*grace_millis as i64);
            }
            Call::Complete(claim, response) => {
                claims.push(claim);
                responses.push(response);
            }
            Call::SaveSteps(claim, write) => {
                claims.push(claim);
                steps.push(write);
            }
            Call::Forget(_) => {}
        }
    }
    let applied = match writes {
        [Call::Claim(claim)] => return Ok(vec![Some(Reply::Claimed(calls.claim(claim).await?))]),
        [Call::Claim(_), ..] => {
            return Ok(wrap(calls.first_claims(&claims, latest).await?, Reply::Claimed));
        }
        [Call::Complete(claim, response)] if calls.try_complete(claim, response).await? => {
            vec![Some(true)]
        }
        [Call::Complete(..), ..] => calls.completions(&claims, &responses).await?,
        [Call::Renew(_), ..] => calls.renewals(&claims).await?,
        [Call::SaveSteps(..), ..] => calls.step_writes(&claims, &steps).await?,
        [Call::Release(_), ..] => calls.releases(&claims).await?,
        [Call::Abandon { .. }, ..] => calls.lapses(&claims, graces).await?,
        [Call::Forget(id)] => vec![Some(calls.forget(id).await?)],
        [] | [Call::Forget(_), ..] => vec![None; writes.len()],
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
