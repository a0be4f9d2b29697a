//! Scans the store for lapsed records, and works off those that are due.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::{
    backlog::{Backlog, Due},
    census::{Census, Gauge},
    operation::Tried,
    triage::{Action, Policy, age},
    turn::Turn,
};
use crate::{
    admin::{Admin, AdminError, Finding},
    engine::{Engine, WorkspaceTag, telemetry},
    format::Progress,
    lock::lock,
    store::{
        BoxStore, IdempotencyStore, Page, RecordId, RecordInfo, RecordState, StoreError,
        StoreErrorKind,
    },
};

/// Each record comes with its steps, which can be large.
const PAGE: usize = 200;
/// After a scan the store gets a rest that is this many times as long.
const REST: u32 = 10;
/// Two starts are as far apart as the last try took, within these bounds. So the reconciler slows down as the
/// store gets busy. A SQL store commits each resume alone, in the time of a whole batch of requests.
const QUICKEST_PACE: Duration = Duration::from_millis(1);
const SLOWEST_PACE: Duration = Duration::from_millis(25);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// What [one round](super::Reconciler::run_once) has done.
#[derive(Clone, Debug, Default)]
pub struct Round {
    settled: u64,
    failed: u64,
    needing_a_person: u64,
}

impl Round {
    /// How many records it finished, or freed because their input was never saved.
    pub fn settled(&self) -> u64 {
        self.settled
    }

    /// How many tries failed, panicked or ran out of time. A later round tries those again.
    pub fn failed(&self) -> u64 {
        self.failed
    }

    /// How many records it left for a person. The log gives the reason for each.
    pub fn needing_a_person(&self) -> u64 {
        self.needing_a_person
    }
}

/// A reconciler at work.
pub(super) struct Rounds {
    policy: Policy,
    engine: Engine,
    store: BoxStore,
    backlog: Mutex<Backlog>,
    backlog_changed: Notify,
    round: Mutex<Round>,
    last_try_took: Mutex<Duration>,
}

/// What a scan has found so far.
#[derive(Default)]
struct Findings {
    census: Census,
    due: Due,
    /// A scan of Redis may find a record twice.
    counted: HashSet<RecordId>,
    escalated: HashSet<RecordId>,
}

impl Rounds {
    pub(super) fn new(policy: Policy, engine: Engine, store: BoxStore) -> Arc<Self> {
        let backlog = Mutex::new(Backlog::new(policy.concurrency));
        let (backlog_changed, round, last_try_took) = Default::default();
        Arc::new(Self { policy, engine, store, backlog, backlog_changed, round, last_try_took })
    }

    pub(super) async fn run_once(self: Arc<Self>) -> Result<Round, StoreError> {
        let scanned = self.scan(None, &mut HashSet::new()).await;
        self.work_until(Backlog::is_done).await;
        scanned.map(|()| lock(&self.round).clone())
    }

    pub(super) async fn scan_for_ever(&self, turn: Turn) {
        let turn = self.engine.has_shared_store().then_some(&turn);
        let mut escalated = HashSet::new();
        loop {
            let started = Instant::now();
            let mut rest = Duration::ZERO;
            match self.scan(turn, &mut escalated).await {
                Ok(()) => rest = started.elapsed() * REST,
                Err(error) => {
                    tracing::warn!(%error, "the reconciler cannot list the unfinished records")
                }
            }
            // A crash test lets hours pass in each history, and must not scan all the while.
            #[cfg(feature = "testing")]
            if crate::engine::observer::is_watching() {
                rest = Duration::from_secs(30);
            }
            sleep(rest.max(self.policy.every)).await;
        }
    }

    /// `escalated` holds the records whose reason for needing a person is in the log already.
    async fn scan(
        &self,
        turn: Option<&Turn>,
        escalated: &mut HashSet<RecordId>,
    ) -> Result<(), StoreError> {
        if let Some(turn) = turn
            && in_time(turn.is_taken()).await.unwrap_or(false)
        {
            return Ok(());
        }
        let started = Instant::now();
        let rest = || self.policy.every.max(started.elapsed() * REST);
        let (mut found, mut cursor, mut scanned) = (Findings::default(), None, 0);
        // Once the scan is long: when to renew its turn.
        let mut renew_at = None;
        let listed = loop {
            let page = match in_time(self.store.unfinished(cursor.as_deref(), PAGE)).await {
                Ok(page) => page,
                Err(error) => break Err(error),
            };
            self.note_page(&page, &mut found, escalated);
            let Some(next) = page.next() else { break Ok(()) };
            (cursor, scanned) = (Some(next.to_owned()), scanned + page.scanned());
            if let Some(turn) = turn.filter(|_| scanned >= Page::SCAN as u64) {
                match renew_at {
                    None if !in_time(turn.take(rest())).await.unwrap_or(true) => return Ok(()),
                    Some(at) if Instant::now() < at => continue,
                    Some(_) => drop(in_time(turn.keep(rest(), None)).await),
                    None => {}
                }
                renew_at = Some(Instant::now() + rest() / 2);
            }
            // A store in memory never waits.
            tokio::task::yield_now().await;
        };
        // A scan that broke off has found work, but too low a count would end an alert.
        if listed.is_ok() || !found.due.is_empty() {
            lock(&self.backlog).replace(found.due);
            self.backlog_changed.notify_one();
        }
        escalated.extend(&found.escalated);
        listed?;
        *escalated = found.escalated;
        found.census.close();
        found.census.report();
        lock(&self.round).needing_a_person = found.census[Gauge::NeedingAPerson];
        #[cfg(feature = "testing")]
        if !escalated.is_empty() && escalated.len() == found.counted.len() {
            crate::engine::observer::tell(crate::engine::observer::Seen::NothingToReconcile);
        }
        if let Some(turn) = turn.filter(|_| renew_at.is_some()) {
            let _ = in_time(turn.keep(rest(), Some(found.census))).await;
        }
        Ok(())
    }

    fn note_page(&self, page: &Page, found: &mut Findings, logged: &HashSet<RecordId>) {
        // The store has logged these.
        found.census[Gauge::Unreadable] += page.damaged();
        found.census[Gauge::NeedingAPerson] += page.damaged();
        for seen in page.records().iter().filter(|seen| found.counted.insert(*seen.id())) {
            let (id, progress) = (*seen.id(), self.read(seen));
            let label = progress.as_ref().map(|it| it.label.as_deref()).map_err(drop);
            found.census.count(seen.record(), label);
            match (self.triage(seen, &progress), label.ok().flatten()) {
                (Action::Leave, _) => {}
                (Action::Escalate(cause), _) => {
                    found.census[Gauge::NeedingAPerson] += 1;
                    if found.escalated.insert(id) && !logged.contains(&id) {
                        tracing::error!(%id, cause, "a lapsed record needs a person");
                    }
                }
                (Action::Free | Action::Resume(_), label) => {
                    let workspace = label.and_then(|label| label.workspace()).unwrap_or_default();
                    let tries = progress.iter().find_map(|it| Some(it.note.as_ref()?.tries));
                    let queue =
                        found.due.entry(WorkspaceTag::of(workspace.as_bytes())).or_default();
                    let age = label.map_or(0, |label| age(label).as_secs() as u32);
                    queue.push(((tries.unwrap_or(0), age), id));
                }
            }
        }
    }

    fn read(&self, seen: &RecordInfo) -> Result<Progress, StoreError> {
        let cipher = self.engine.settings.cipher.of(seen.id(), seen.record().fingerprint());
        cipher.read_steps(seen.record().steps())
    }

    fn triage(&self, seen: &RecordInfo, progress: &Result<Progress, StoreError>) -> Action {
        match progress {
            _ if *seen.record().state() != RecordState::Lapsed => Action::Leave,
            Err(error) => Action::Escalate(error.to_string()),
            Ok(progress) => progress.label.as_ref().map_or(Action::Leave, |label| {
                self.policy.triage(label, progress, seen.record().fingerprint().is_of_runner())
            }),
        }
    }

    /// Each try is a task, so it ends in good order even if this future is dropped.
    pub(super) async fn work_until(self: &Arc<Self>, is_over: impl Fn(&Backlog) -> bool) {
        while !is_over(&lock(&self.backlog)) {
            let next = lock(&self.backlog).start();
            let Some(id) = next else {
                self.backlog_changed.notified().await;
                continue;
            };
            let place = Place { rounds: self.clone(), id, started: Instant::now() };
            tokio::spawn(
                async move { place.rounds.settle(&id).await.inspect(|it| place.note(*it)) },
            );
            let pace = *lock(&self.last_try_took);
            sleep(pace.clamp(QUICKEST_PACE, SLOWEST_PACE)).await;
        }
    }

    /// The scan may be minutes old, so this looks at the record again. `None` if there is nothing to do.
    async fn settle(&self, id: &RecordId) -> Option<Tried> {
        let report = |error: &StoreError| telemetry::store_error(id, "inspect", error);
        let seen = in_time(self.store.inspect(id)).await.inspect_err(report).ok()??;
        match self.triage(&seen, &self.read(&seen)) {
            Action::Leave | Action::Escalate(_) => None,
            Action::Resume(resume) => {
                // The response's body may stall too. The engine then ends it, as for a caller who has left.
                let deadline = self.policy.deadline;
                let tried = timeout(deadline + CALL_TIMEOUT, resume(seen, deadline)).await;
                Some(tried.unwrap_or(Tried::TimedOut))
            }
            Action::Free => {
                let admin = Admin::with_settings(self.store.clone().into(), &self.engine.settings);
                match timeout(CALL_TIMEOUT, admin.resolve(&seen, Finding::no_effect())).await {
                    Ok(Ok(())) => Some(Tried::Freed),
                    Ok(Err(AdminError::Changed)) => None,
                    _ => Some(Tried::Failed),
                }
            }
        }
    }
}

/// A record's place among those that run, until this is dropped.
struct Place {
    rounds: Arc<Rounds>,
    id: RecordId,
    started: Instant,
}

impl Place {
    fn note(&self, tried: Tried) {
        let round = &mut *lock(&self.rounds.round);
        let (count, outcome) = match tried {
            Tried::Finished => (&mut round.settled, "finished"),
            Tried::Freed => (&mut round.settled, "freed"),
            Tried::Failed => (&mut round.failed, "failed"),
            Tried::Panicked => (&mut round.failed, "panicked"),
            Tried::TimedOut => (&mut round.failed, "timed_out"),
            // The engine has logged why.
            Tried::NotStarted => return,
        };
        *count += 1;
        telemetry::reconciled(&self.id, outcome);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        *lock(&self.rounds.last_try_took) = self.started.elapsed();
        lock(&self.rounds.backlog).end(&self.id);
        self.rounds.backlog_changed.notify_one();
    }
}

async fn in_time<T>(call: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
    let late = |_| {
        StoreError::new(StoreErrorKind::Unavailable, format!("no answer within {CALL_TIMEOUT:?}"))
    };
    timeout(CALL_TIMEOUT, call).await.map_err(late)?
}
