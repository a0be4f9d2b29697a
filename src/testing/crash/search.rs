//! Chooses the histories to play.

use std::{
    collections::HashSet,
    fmt,
    rc::Rc,
    sync::{Arc, Mutex},
};

use http::Response;
use http_body::Body;
use tower_service::Service;

use super::{
    answer::send,
    history::{Check, History, Sender, Subject, play},
    instance::Worker,
    report::{CrashFailure, CrashReport},
    stage::{Cue, Fault, Flaw, Mishap, Point},
    store::{FIRST_RUN, RESUME, TAKEOVER},
    world::World,
};

/// Tries every point at which your request can stop, and fails if an effect then happens twice.
///
/// It runs your real service on the real layer. You replace only the store and the providers, with
/// calls to a [`World`].
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::post};
/// use tower_idempotency::{Attempt, IdempotencyLayer, Workspace, testing::{CrashTest, World}};
///
/// fn app(world: World) -> Router {
///     let layer = IdempotencyLayer::new(world.store(), Workspace::single());
///     let checkout = async move |attempt: Attempt| {
///         attempt.step("charge", |key| world.keyed_effect("charge", key)).await?;
///         attempt.step_once("sms", || world.effect("sms")).await
///     };
///     Router::new().route("/orders", post(checkout)).layer(layer)
/// }
///
/// # #[tokio::main] async fn main() {
/// let request = || Request::post("/orders").header("idempotency-key", "k").body(Body::empty()).unwrap();
/// let test = CrashTest::new(app).check("always charged", |world| world.count("charge") == 1);
/// println!("{}", test.run(request).await.unwrap());
/// # }
/// ```
///
/// # What it tries
///
/// A run without faults finds the *points*: before and after each write to the store, and each effect.
/// A *history* is one request, with a caller who retries as this crate's client would, and then asks once
/// more. There is a history for each point and each of these faults:
///
/// - The instance dies, with every task that it spawned, and a new one serves the retry.
/// - It freezes until another has taken over, and then wakes.
/// - The caller hangs up, or a duplicate arrives at another instance.
/// - The store fails, or applies the write and its answer is lost.
/// - The provider refuses, times out, or acts and its answer is lost: once, or ten times in a row.
///
/// Then come pairs of faults. Of faults after which the retry does the same, only one is paired.
///
/// A history fails if an effect happens twice, two final answers differ, the retries never end or end in
/// `step_invalid`, or a [check](Self::check) is false. A 412 is safe, and the report counts it.
///
/// # Jobs
///
/// Make a service of a [`Runner`](crate::Runner)'s job. After an error the job is delivered again.
///
/// ```
/// use tower_idempotency::{Runner, testing::{CrashTest, World}};
///
/// # #[tokio::main] async fn main() {
/// let worker = |world: World| {
///     let runner = Runner::new(world.store());
///     tower::service_fn(move |id: &'static str| {
///         let (runner, world) = (runner.clone(), world.clone());
///         async move {
///             let job = runner.run("acme", id, "", async move |attempt| {
///                 attempt.step_once("sms", || world.effect("sms")).await
///             });
///             job.await.map(|()| http::Response::new(String::new()))
///         }
///     })
/// };
/// CrashTest::new(worker).run(|| "message-1").await.unwrap();
/// # }
/// ```
///
/// # Caveats
///
/// - Each instance has a runtime of its own, with one thread and paused time. So timers cost nothing, and
///   a real network or a thread of your own does not work. No record expires, and a spawned task gets two
///   minutes after the answer.
/// - `SystemTime` is not paused, so the test may miss a key or an answer that is made from it.
/// - An instance that dies runs no destructors. So hold no lock of a shared fake across an effect.
/// - A SQL store's `step` and `commit` need their database. Put a keyed effect in a plain step instead.
/// - A crash falls only at a point. Have a fake call an effect wherever it changes something.
#[must_use]
pub struct CrashTest<'a, S> {
    build: Box<dyn Fn(World) -> S + 'a>,
    checks: Vec<Check<'a>>,
    max_pairs: usize,
    may_never_return: bool,
}

impl<'a, S> CrashTest<'a, S> {
    /// `build` makes one instance of the service. It is called again after each crash.
    pub fn new(build: impl Fn(World) -> S + 'a) -> Self {
        Self {
            build: Box::new(build),
            checks: Vec::new(),
            max_pairs: 1000,
            may_never_return: false,
        }
    }

    /// Adds a rule that must hold at the end of every history, also of one that waits for a person.
    pub fn check(mut self, name: impl Into<String>, holds: impl Fn(&World) -> bool + 'a) -> Self {
        self.checks.push((name.into(), Box::new(holds)));
        self
    }

    /// Plays every history a second time, with a caller who never retries. A
    /// [reconciler](crate::Reconciler) that `build` spawns must then finish the request, or leave it to a person.
    ///
    /// Such a request may stop before it has done anything, so the checks must allow for that.
    pub fn caller_may_never_return(self, may_never_return: bool) -> Self {
        Self { may_never_return, ..self }
    }

    /// How many pairs of faults to play at most. They are spread evenly over all. Default: 1,000.
    pub fn max_pairs(self, max_pairs: usize) -> Self {
        Self { max_pairs, ..self }
    }

    /// Plays the histories. `request` must make the same request, with the same key, each time. The
    /// future blocks its thread until the test is done.
    ///
    /// # Errors
    ///
    /// The shortest history that fails. So does a request that the layer does not cover or that has no
    /// effect, and a handler that hangs or takes other steps from run to run.
    pub async fn run<R, B>(self, request: impl Fn() -> R) -> Result<CrashReport, CrashFailure>
    where
        S: Service<R, Response = Response<B>, Future: Send, Error: Send> + Send + 'static,
        R: Send + 'static,
        B: Body<Data: Send> + Send + 'static,
    {
        let request = &request;
        let build = |world| -> Sender<'_> {
            let service = Arc::new(Mutex::new((self.build)(world)));
            Rc::new(move || {
                let (service, request) = (service.clone(), request());
                Box::pin(async move { send(&service, request).await })
            })
        };
        let mut report = CrashReport::default();
        for has_one_try in [false].into_iter().chain(self.may_never_return.then_some(true)) {
            let subject = Subject {
                build: &build,
                checks: &self.checks,
                worker: Worker::start(),
                has_one_try,
            };
            report = Search { subject: &subject, report }.run(self.max_pairs)?;
        }
        Ok(report)
    }
}

struct Search<'s, 'a> {
    subject: &'s Subject<'a>,
    report: CrashReport,
}

impl Search<'_, '_> {
    fn run(mut self, max_pairs: usize) -> Result<CrashReport, CrashFailure> {
        let clean = self.play_all([vec![]])?.remove(0);
        if !clean.points.iter().any(|point| point.call.is_none()) {
            return Err(CrashFailure::new(&Flaw::NoEffect, &clean));
        }
        let again = play(self.subject, vec![]);
        if again.flaw.is_some() || again.points != clean.points {
            return Err(CrashFailure::new(&Flaw::Varies, &again));
        }
        let singles = self.play_all(cues_after(&clean).map(|cue| vec![cue]))?;
        let pairs = pairs(&clean, &singles);
        let (all, count) = (pairs.len(), pairs.len().min(max_pairs));
        self.report.left_out += all - count;
        self.play_all((0..count).map(|index| pairs[index * all / count].to_vec()))?;
        Ok(self.report)
    }

    /// Fails with the shortest history that does.
    fn play_all(
        &mut self,
        scripts: impl IntoIterator<Item = Vec<Cue>>,
    ) -> Result<Vec<History>, CrashFailure> {
        let mut histories = Vec::new();
        for cues in scripts {
            let history = play(self.subject, cues);
            // The worker may be blocked for good, and no other history could be trusted.
            if let Some(flaw @ (Flaw::Hangs | Flaw::Varies)) = &history.flaw {
                return Err(CrashFailure::new(flaw, &history));
            }
            self.report.histories += 1;
            self.report.waiting += usize::from(history.waits_for_a_person);
            histories.push(history);
        }
        let failed = histories.iter().filter_map(|history| Some((history.flaw.as_ref()?, history)));
        match failed.min_by_key(|(_, history)| history.lines.len()) {
            Some((flaw, history)) => Err(CrashFailure::new(flaw, history)),
            None => Ok(histories),
        }
    }
}

/// Every fault at every point that comes after the history's own faults.
fn cues_after(history: &History) -> impl Iterator<Item = Cue> {
    history.points.iter().enumerate().skip(history.next_point).flat_map(|(index, point)| {
        use {Fault::*, Mishap::*};
        let mishaps: &[_] = match (point.call, point.is_after) {
            (Some(_), false) => &[Call(Refused)],
            (Some(_), true) => &[Call(AnswerLost)],
            (None, false) => &[
                Call(AnswerLost),
                Call(TimedOut),
                Call(Refused),
                Outage(AnswerLost),
                Outage(TimedOut),
                Outage(Refused),
            ],
            (None, true) => &[],
        };
        let faults = [Die, Pause, HangUp, Duplicate].iter().chain(mishaps);
        faults.map(move |&fault| Cue { index, point: point.clone(), fault })
    })
}

/// What has happened from the handler's second run on, or all if it had one run.
fn sequel(history: &History) -> &[String] {
    let is_run =
        |(_, deed): &(usize, &String)| [FIRST_RUN, TAKEOVER, RESUME].contains(&deed.as_str());
    let second_run = history.course.iter().enumerate().filter(is_run).nth(1);
    &history.course[second_run.map_or(0, |(index, _)| index)..]
}

/// The pairs of faults that can lead somewhere new.
fn pairs(clean: &History, singles: &[History]) -> Vec<[Cue; 2]> {
    // Such as a write that fails and is sent again: it changed nothing alone, so it is no second fault.
    let harmless: HashSet<_> = (singles.iter().filter(|single| single.course == clean.course))
        .map(|single| (&single.cues[0].point, single.cues[0].fault))
        .collect();
    let known: HashSet<&Point> = clean.points.iter().collect();
    let is_new_effect = |point: &Point| point.call.is_none() && !known.contains(point);
    let mut sequels = HashSet::from([sequel(clean)]);
    let mut pairs = Vec::new();
    for single in singles.iter().filter(|single| sequels.insert(sequel(single))) {
        let first = &single.cues[0];
        // An outage is like one failure, unless it drives the handler to something else, such as a refund.
        if matches!(first.fault, Fault::Outage(_)) && !single.points.iter().any(is_new_effect) {
            continue;
        }
        let mut effects = single.points.iter().enumerate().skip(single.next_point);
        let retried = effects.find(|(_, point)| point.call.is_none() && !point.is_after);
        let seconds = cues_after(single).filter(|cue| match cue.fault {
            _ if harmless.contains(&(&cue.point, cue.fault)) => false,
            Fault::Outage(_) => false,
            Fault::Call(Mishap::AnswerLost) => true,
            // The call that the first fault has left in doubt gets every kind of failure.
            Fault::Call(_) => {
                !known.contains(&cue.point) || retried.is_some_and(|(index, _)| index == cue.index)
            }
            // To stop after one point is to stop before the next.
            Fault::Die => !cue.point.is_after,
            // An instance that wakes before a write is refused, and so is as good as dead.
            Fault::Pause => !cue.point.is_after && cue.point.call.is_none(),
            Fault::HangUp | Fault::Duplicate => !cue.point.is_after && known.contains(&cue.point),
        });
        pairs.extend(seconds.map(|second| [first.clone(), second]));
    }
    pairs
}

impl<S> fmt::Debug for CrashTest<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CrashTest").field("max_pairs", &self.max_pairs).finish_non_exhaustive()
    }
}
