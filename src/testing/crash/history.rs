//! Plays one history: a caller who retries, and the faults that strike on the way.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    rc::Rc,
    sync::{Arc, mpsc},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{BoxFuture, Either, select},
};
use http::StatusCode;
use tokio::{
    runtime::Handle,
    time::{Instant, sleep},
};

use super::{
    answer::Answer,
    instance::Worker,
    stage::{Cue, Fault, Flaw, Point, Stage, Stop},
    world::World,
};

pub(super) const MAX_TRIES: u32 = 30;
/// How long a request may take, on paused time.
const HANG: Duration = Duration::from_secs(3600);
/// How long spawned tasks and background writes get after an answer.
const SETTLE: Duration = Duration::from_secs(120);

/// Sends the request to one instance.
pub(super) type Sender<'a> = Rc<dyn Fn() -> BoxFuture<'static, Option<Answer>> + 'a>;
pub(super) type Check<'a> = (String, Box<dyn Fn(&World) -> bool + 'a>);

/// The user's test, with its types erased.
pub(super) struct Subject<'a> {
    pub(super) build: &'a dyn Fn(World) -> Sender<'a>,
    pub(super) checks: &'a [Check<'a>],
    pub(super) worker: Worker,
    /// The caller makes one try, and never returns.
    pub(super) has_one_try: bool,
}

/// What came of a history.
pub(super) struct History {
    pub(super) cues: Vec<Cue>,
    /// Those before the caller's last, needless try.
    pub(super) points: Vec<Point>,
    /// A second fault may strike from this point on.
    pub(super) next_point: usize,
    pub(super) lines: Vec<String>,
    pub(super) course: Vec<String>,
    pub(super) flaw: Option<Flaw>,
    pub(super) waits_for_a_person: bool,
}

#[derive(Clone)]
struct Instance<'a> {
    number: usize,
    runtime: Handle,
    send: Sender<'a>,
}

struct Player<'s, 'a> {
    subject: &'s Subject<'a>,
    stage: Arc<Stage>,
    /// The newest instance, unless it has stopped.
    serving: Option<Instance<'a>>,
    instances: usize,
    /// The latest time on any instance's clock.
    now: Option<Instant>,
    /// How far a new instance's clock must move to be there.
    skip: Duration,
    tries: u32,
    /// The caller has no more reason to retry.
    is_answered: bool,
    final_answer: Option<(StatusCode, Bytes)>,
    waits_for_a_person: bool,
}

pub(super) fn play(subject: &Subject<'_>, cues: Vec<Cue>) -> History {
    let stage = Arc::new(Stage::default());
    stage.state().cues = cues.clone();
    let mut player = Player {
        subject,
        stage: stage.clone(),
        serving: None,
        instances: 0,
        now: None,
        skip: Duration::ZERO,
        tries: 0,
        is_answered: false,
        final_answer: None,
        waits_for_a_person: false,
    };
    let first_part = player.retry_until_answered();
    let points = stage.state().points.clone();
    let flaw = first_part.and_then(|()| player.finish(cues.len())).err();
    let mut state = std::mem::take(&mut *stage.state());
    subject.worker.drop_runtimes();
    state.course.dedup();
    History {
        next_point: cues.last().map_or(0, |cue| cue.index + 1).max(state.outage_ended_at),
        cues,
        points,
        lines: state.lines,
        course: state.course,
        flaw,
        waits_for_a_person: player.waits_for_a_person,
    }
}

/// Unlike `sleep`, it reads the clock only once it runs, and so on the right runtime.
async fn idle(duration: Duration) {
    sleep(duration).await;
}

impl<'a> Player<'_, 'a> {
    fn retry_until_answered(&mut self) -> Result<(), Flaw> {
        if self.subject.has_one_try {
            return self.leave();
        }
        for tries in 0..MAX_TRIES {
            self.send(if self.tries == 0 {
                "the caller sends the request"
            } else {
                "the caller retries"
            })?;
            if self.is_answered {
                return self.wait(SETTLE);
            }
            self.wait(Duration::from_secs(1 << tries.min(5)))?;
        }
        Err(Flaw::NeverEnds)
    }

    /// The caller makes no try after its first. Waits until a reconciler has done what it can.
    fn leave(&mut self) -> Result<(), Flaw> {
        if self.tries == 0 {
            self.send("the caller sends the request, and will never retry")?;
        }
        // In all, a day and a half.
        for doublings in 0..11 {
            self.wait(SETTLE / 2 * (1 << doublings))?;
            let mut state = self.stage.state();
            self.waits_for_a_person = state.is_escalated;
            if state.is_escalated || state.records.unfinished().records().is_empty() {
                return Ok(());
            }
        }
        Err(Flaw::Abandoned)
    }

    /// Any answer may be lost on its way, so the caller asks once more. Then the checks have their say.
    fn finish(&mut self, faults: usize) -> Result<(), Flaw> {
        if !self.stage.state().cues.is_empty() {
            return Err(Flaw::Varies);
        }
        if let Some(name) = self.stage.state().refused_step.take().filter(|_| faults == 0) {
            return Err(Flaw::StepRefused(name));
        }
        if self.stage.state().owners.is_empty() {
            return Err(Flaw::NotCovered);
        }
        // Where the record decides the answer, single faults have shown that it does.
        let is_decided = self.waits_for_a_person || self.stage.state().records.are_finished();
        if self.subject.has_one_try {
            // The key is free, so nothing knows of what has happened.
            if !is_decided && !self.stage.state().effects.is_empty() {
                return Err(Flaw::Abandoned);
            }
        } else if !(faults > 1 && is_decided) {
            (self.is_answered, self.stage.state().outage) = (false, None);
            self.retry_until_answered()?;
        }
        let world = World { stage: self.stage.clone(), instance: self.instances };
        let holds = |(_, check): &&Check<'_>| {
            catch_unwind(AssertUnwindSafe(|| check(&world))).unwrap_or(false)
        };
        let broken = self.subject.checks.iter().find(|check| !holds(check));
        broken.map_or(Ok(()), |(name, _)| Err(Flaw::Check(name.clone())))
    }

    /// The instance that gets the next request.
    fn instance(&mut self) -> Instance<'a> {
        let instance = self.serving.take().unwrap_or_else(|| {
            self.instances += 1;
            let (number, runtime) = (self.instances, self.subject.worker.add_runtime());
            let entered = runtime.enter();
            // A fraction would come from real time, and change how timers are rounded.
            let behind = self.now.map_or(0.0, |now| (now - Instant::now()).as_secs_f64());
            self.skip = Duration::from_secs(behind.ceil() as u64);
            let send = (self.subject.build)(World { stage: self.stage.clone(), instance: number });
            drop(entered);
            Instance { number, runtime, send }
        });
        self.serving.insert(instance).clone()
    }

    /// Lets time pass.
    fn wait(&mut self, duration: Duration) -> Result<(), Flaw> {
        // Cut short by a fault, it begins again, so that the next instance gets its time too.
        loop {
            let instance = self.instance();
            if self.drive(&instance, idle(duration))?.is_some() {
                return Ok(());
            }
        }
    }

    /// Makes one try, and notes its answer.
    fn send(&mut self, line: &str) -> Result<(), Flaw> {
        let (instance, stage) = (self.instance(), self.stage.clone());
        stage.note(line);
        (self.tries, stage.state().rejection) = (self.tries + 1, None);
        let number = self.tries;
        let request = AssertUnwindSafe((instance.runtime.enter(), (instance.send)()).1);
        let answer = async move {
            let too_long = pin!(async {
                sleep(HANG).await;
                // A pause moves the clock on by a lease.
                let lease = stage.state().lease;
                sleep(3 * lease).await;
            });
            match select(request.catch_unwind(), too_long).await {
                Either::Left((answer, _)) => Ok(answer.ok().flatten()),
                Either::Right(_) => Err(Flaw::Hangs),
            }
        };
        match self.drive(&instance, answer)? {
            Some(answer) => self.read(answer?, number),
            None => Ok(()),
        }
    }

    /// Notes the answer to the try with this number.
    fn read(&mut self, answer: Option<Answer>, number: u32) -> Result<(), Flaw> {
        let mut state = self.stage.state();
        let is_late = number < self.tries && self.is_answered;
        let rejection = answer.as_ref().and_then(|answer| answer.rejection.as_ref());
        // A job's error is no response, and an application's error type may have swallowed a rejection, to
        // which the layer then adds its advice. Only the engine can name those.
        let is_hidden = answer.as_ref().is_none_or(|it| it.is_failure() && it.advice.is_some());
        let code = rejection.map(|it| it.kind().code()).or(state.rejection.filter(|_| is_hidden));
        let whose = if number < self.tries { "the earlier try" } else { "the caller" };
        let what = match &answer {
            Some(answer) if answer.is_replay => format!("a replay of {}", answer.status),
            Some(answer) => answer.status.to_string(),
            None => "an error or a panic".into(),
        };
        let named = code.map(|code| format!(" (`{code}`)")).unwrap_or_default();
        state.lines.push(format!("{whose} gets {what}{named}"));
        // Another try has had the last word, and only a success could contradict it.
        if is_late && answer.as_ref().is_none_or(Answer::is_failure) {
            return Ok(());
        }
        let status = answer.as_ref().map(|answer| answer.status);
        // A needless try that is told to come back changes nothing for a caller who has its answer.
        if !self.is_answered || answer.as_ref().is_some_and(|it| !it.is_retryable()) {
            state.status = status;
        }
        let is_stuck = match code {
            Some("outcome_unknown" | "original_failed" | "response_not_stored") => true,
            None => status == Some(StatusCode::PRECONDITION_FAILED),
            Some(
                "in_flight" | "store_unavailable" | "overloaded" | "request_unreadable"
                | "workspace_full",
            ) => false,
            Some(code) => {
                let detail = rejection.map(|rejection| rejection.detail().into());
                return Err(Flaw::Rejected(code, detail.unwrap_or_default()));
            }
        };
        self.waits_for_a_person = is_stuck;
        self.is_answered |= is_stuck;
        let Some(answer) = answer.filter(|it| !is_stuck && !it.is_retryable()) else {
            return Ok(());
        };
        self.is_answered = true;
        let (status, body) = self.final_answer.get_or_insert((answer.status, answer.body.clone()));
        match (*status, &*body) == (answer.status, &answer.body) {
            true => Ok(()),
            false => Err(Flaw::AnswersDiffer(*status, answer.status)),
        }
    }

    /// Runs `instance` until `work` is done. Returns `None` if a fault cuts that off.
    fn drive<T: Send + 'static>(
        &mut self,
        instance: &Instance<'a>,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<Option<T>, Flaw> {
        let (stage, number, (done, result)) =
            (self.stage.clone(), instance.number, mpsc::channel());
        let task = instance.runtime.spawn(async move {
            let _ = done.send(work.await);
            stage.wait_for_turn(number).await;
            stage.stop(Stop::Done);
        });
        let mut has_successor = false;
        loop {
            let skip = std::mem::take(&mut self.skip);
            let (stop, now) = self.subject.worker.turn(&self.stage, number, skip);
            self.now = self.now.max(Some(now));
            match stop {
                Stop::Flaw(flaw) => return Err(flaw),
                Stop::Done => break,
                Stop::Fault(Fault::HangUp) => {
                    self.stage.note("the caller hangs up");
                    task.abort();
                    break;
                }
                Stop::Fault(Fault::Die) => {
                    self.stage.note(format!("instance {number} dies, and a new one starts"));
                    self.retire(number);
                    return Ok(None);
                }
                Stop::Fault(fault) => {
                    self.serving.take_if(|serving| serving.number == number);
                    self.serve_elsewhere(number, fault == Fault::Pause)?;
                    has_successor = true;
                }
            }
        }
        if has_successor {
            self.drive(instance, idle(SETTLE))?;
            self.retire(number);
        }
        Ok(result.try_recv().ok())
    }

    /// Has another instance serve the same request, while this one stands still.
    fn serve_elsewhere(&mut self, number: usize, is_paused: bool) -> Result<(), Flaw> {
        if !is_paused {
            self.send("a duplicate of the request arrives at another instance")?;
            return self.wait(SETTLE);
        }
        self.stage.note(format!("instance {number} freezes for so long that it is taken for dead"));
        self.stage.state().end_leases(number);
        self.retry_until_answered()?;
        self.stage.note(format!("instance {number} wakes, and goes on"));
        self.skip = self.stage.state().lease + Duration::from_secs(1);
        Ok(())
    }

    fn retire(&mut self, number: usize) {
        self.stage.state().end_leases(number);
        self.serving.take_if(|serving| serving.number == number);
    }
}
