use std::{collections::HashMap, fmt, pin::pin, time::Duration};

use futures_util::future::{join, select};
use http::Response;
use http_body::Body;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    operation::{Operation, operation},
    rounds::{Round, Rounds},
    triage::{Operations, Policy},
    turn::Turn,
};
use crate::{
    admin::AdminError,
    config_error::ConfigError,
    engine::{Attempt, Engine},
    layer::IdempotencyLayer,
    runner::Runner,
    store::{BoxStore, IdempotencyStore},
};

/// Finishes the requests or jobs that stopped halfway, and whose callers have not retried.
///
/// It finds lapsed records, and calls your closure for each, as its next attempt, with the
/// [input](Attempt::input) that the handler saved. A caller who returns gets the result as a replay. Run one
/// on every instance: only one attempt at a time gets a record.
///
/// ```
/// use std::time::Duration;
///
/// use axum::response::{IntoResponse, Response, Result};
/// use tower_idempotency::{Attempt, IdempotencyLayer, MemoryStore, Workspace};
///
/// # async fn transfer(_key: String, _cents: u32) -> Result<String, axum::http::StatusCode> { Ok(String::new()) }
/// /// The handler and the reconciler both call this.
/// async fn pay(attempt: Attempt, cents: u32) -> Result<Response> {
///     let cents = attempt.input(cents).await?;
///     Ok(attempt.step("transfer", |key| transfer(key, cents)).await?.into_response())
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let layer = IdempotencyLayer::builder(MemoryStore::new(), Workspace::credentials())
///     .track_unfinished(Duration::from_secs(30 * 86_400))
///     .build()?;
/// tokio::spawn(layer.reconciler().on("POST /payouts", pay).run());
/// # Ok(()) }
/// ```
///
/// | A lapsed record | Is |
/// |---|---|
/// | has its input, and a closure | tried. After a failure it waits for one round, then two, then four, up to an hour |
/// | has a closure, but no step at all | freed, since nothing may happen before the input is saved |
/// | has a step whose outcome or value is unknown, or has used up its tries | left for a person, until they [resolve a step](crate::admin::Admin::resolve) |
/// | has no closure, an input that does not decode, or a secret that is missing | left for a person, or for a later deploy |
///
/// Each record that needs a person is logged once, with the cause. With the `metrics` feature, each round sets
/// the gauges that `docs/operations.md` lists. Your closure's error is not logged, so log it there.
///
/// A scan is followed by a rest ten times as long, and instances take turns at one that is long. So on Redis,
/// which must look at every record, a million records make a round last about a minute. An instance
/// starts 40 to 500 tries a second, and the fewer the longer they take.
#[must_use = "call `run` or `run_once`"]
pub struct Reconciler<Of> {
    host: Of,
    engine: Engine,
    store: BoxStore,
    policy: Policy,
    names: Vec<String>,
    /// The first operation that cannot work.
    error: Option<ConfigError>,
}

impl<St: IdempotencyStore> IdempotencyLayer<St> {
    /// Starts to build a reconciler for this layer, which must
    /// [track](crate::IdempotencyLayerBuilder::track_unfinished).
    pub fn reconciler(&self) -> Reconciler<Self> {
        let store = BoxStore::new(self.shared_store());
        Reconciler::new(self.clone(), self.engine_at(""), store, Operations::Routes(HashMap::new()))
    }
}

impl<St: IdempotencyStore> Runner<St> {
    /// Starts to build a reconciler for this runner's jobs, whatever their names. The runner must
    /// [track](crate::RunnerBuilder::track_unfinished).
    pub fn reconciler(&self) -> Reconciler<Self> {
        let store = BoxStore::new(self.shared_store());
        Reconciler::new(self.clone(), self.engine(), store, Operations::Jobs(HashMap::new()))
    }
}

impl<St: IdempotencyStore> Reconciler<IdempotencyLayer<St>> {
    /// Finishes the requests for a method and a path, such as `POST /v1/payouts/{id}`. The pattern has axum's
    /// syntax, and must fit the whole path, with the prefix of any `Router::nest`.
    ///
    /// **Every route that it fits must call [`input`](Attempt::input) before any effect**, and must have done
    /// so for every record that is lapsed now. A record with no step is freed.
    ///
    /// A success is saved, as is a response with [`Recording::Keep`](crate::Recording::Keep). After any
    /// other result the record is tried again.
    pub fn on<T, B, E, Fut>(
        self,
        pattern: &str,
        closure: impl FnOnce(Attempt, T) -> Fut + Clone + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        Fut: Future<Output = Result<Response<B>, E>> + Send + 'static,
        B: Body<Error: Send> + Send + 'static,
        E: 'static,
    {
        let (layer, path) = (self.host.clone(), pattern.split_once(' ').unwrap_or_default().1);
        // A wildcard may span routes of which only some track.
        let is_tracked = layer.engine_at(path).settings.tracked_for.is_some()
            || (path.contains("{*") && layer.has_tracked_route());
        let resume = move |seen, work| async move { layer.resume(&seen, work).await.map(drop) };
        self.add(pattern, is_tracked, operation(closure, resume))
    }
}

impl<St: IdempotencyStore> Reconciler<Runner<St>> {
    /// Finishes the [jobs](Runner::job) of this name. Those without a name are called `job`.
    pub fn on<T, R, E, Fut>(
        self,
        job: &str,
        closure: impl FnOnce(Attempt, T) -> Fut + Clone + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        Fut: Future<Output = Result<R, E>> + Send + 'static,
        R: Serialize + DeserializeOwned + Send + 'static,
        E: 'static,
    {
        let (runner, name) = (self.host.clone(), job.to_owned());
        let is_tracked = self.engine.settings.tracked_for.is_some();
        let resume = move |seen, work| async move {
            runner.for_record(&seen, &name).resume(&seen, work).await.map(drop)
        };
        self.add(job, is_tracked, operation(closure, resume))
    }
}

impl<Of> Reconciler<Of> {
    fn new(host: Of, engine: &Engine, store: BoxStore, operations: Operations) -> Self {
        let policy = Policy {
            operations,
            every: Duration::from_secs(10),
            leave_to_caller: Duration::ZERO,
            deadline: Duration::from_secs(60),
            concurrency: 32,
            max_tries: 15,
            resolved_steps: Vec::new(),
        };
        Self { host, engine: engine.clone(), store, policy, names: Vec::new(), error: None }
    }

    fn add(mut self, name: &str, is_tracked: bool, operation: Operation) -> Self {
        let error = match self.policy.operations.add(name, operation) {
            Err(problem) => Some(ConfigError::new("on", format!("{name:?}: {problem}"))),
            Ok(()) => (!is_tracked).then(|| untracked(&format!("{name:?}"))),
        };
        self.error = self.error.or(error);
        self.names.push(name.into());
        self
    }

    /// The time between rounds, and the first wait after a failure. Default: 10 seconds.
    pub fn every(mut self, every: Duration) -> Self {
        self.policy.every = every;
        self
    }

    /// Leaves a request to its caller's own retries for this long after it began. Default: no time.
    pub fn leave_to_caller(mut self, duration: Duration) -> Self {
        self.policy.leave_to_caller = duration;
        self
    }

    /// How long one try may take. It is then dropped, and counts as a failure. Default: a minute.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.policy.deadline = deadline;
        self
    }

    /// How many tries may run at once. One workspace gets three quarters at most, and the newest records go
    /// first. Workspaces that [labels do not name](crate::admin::Label::workspace) count as one. Default: 32.
    pub fn concurrency(mut self, concurrency: usize) -> Self {
        self.policy.concurrency = concurrency;
        self
    }

    /// After this many tries a record is left for a person. A caller's retries do not count.
    /// Default: 15, which take about six hours.
    pub fn max_tries(mut self, max_tries: u32) -> Self {
        self.policy.max_tries = max_tries;
        self
    }

    /// Tries a record even if the outcome or the value of this step is unknown. Use it if your closure finds
    /// out for itself, with [`supply_step`](Attempt::supply_step) or [`clear_step`](Attempt::clear_step).
    pub fn resume_unknown_step(mut self, name: impl Into<String>) -> Self {
        self.policy.resolved_steps.push(name.into());
        self
    }

    /// Makes rounds until the layer or the runner drains. The drain waits for the tries that have begun.
    ///
    /// # Errors
    ///
    /// At once, if a pattern is malformed, its records are not tracked, or a setting cannot work. The error
    /// is logged too, since a spawned task's result is seldom read.
    pub fn run(self) -> impl Future<Output = Result<(), ConfigError>> + Send + use<Of> {
        let checked = self.check();
        let Self { engine, store, policy, names, .. } = self;
        async move {
            checked.inspect_err(|error| tracing::error!(%error, "the reconciler cannot start"))?;
            let turn = Turn::new(store.clone(), &names);
            let rounds = Rounds::new(policy, engine.clone(), store);
            let work = join(rounds.scan_for_ever(turn), rounds.work_until(|_| false));
            select(pin!(engine.until_draining()), pin!(work)).await;
            Ok(())
        }
    }

    /// Makes one round, and waits for its tries. It is for cron, Lambda and tests.
    ///
    /// # Errors
    ///
    /// As [`run`](Self::run), or if the store cannot be listed.
    pub async fn run_once(&self) -> Result<Round, AdminError> {
        self.check().map_err(|error| AdminError::Invalid(error.to_string()))?;
        let rounds = Rounds::new(self.policy.clone(), self.engine.clone(), self.store.clone());
        Ok(rounds.run_once().await?)
    }

    fn check(&self) -> Result<(), ConfigError> {
        self.error.clone().map_or(Ok(()), Err)?;
        // One without closures only reports the gauges.
        if self.names.is_empty() && self.engine.settings.tracked_for.is_none() {
            return Err(untracked("any operation"));
        }
        let Policy { every, leave_to_caller, deadline, concurrency, max_tries, .. } = self.policy;
        ConfigError::check_duration("every", every, Duration::from_millis(1))?;
        ConfigError::check_duration("deadline", deadline, Duration::from_millis(1))?;
        ConfigError::check_duration("leave_to_caller", leave_to_caller, Duration::ZERO)?;
        ConfigError::unless(concurrency > 0, "concurrency", "0 would try nothing")?;
        ConfigError::unless(max_tries > 0, "max_tries", "0 would try nothing")
    }
}

fn untracked(operation: &str) -> ConfigError {
    let problem = format!("it is off, so a reconciler cannot find the records of {operation}");
    ConfigError::new("track_unfinished", problem)
}

impl<Of> fmt::Debug for Reconciler<Of> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reconciler")
            .field("operations", &self.names)
            .field("every", &self.policy.every)
            .finish_non_exhaustive()
    }
}
