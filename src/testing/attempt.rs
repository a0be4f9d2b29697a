use std::{convert::Infallible, future::pending};

use futures_util::future::{Either, select};
use serde_json::Value;
use tokio::sync::oneshot;

use crate::{
    engine::Attempt,
    profile::Rejection,
    runner::{RunError, Runner},
    steps::StepError,
    store::{IdempotencyStore, MemoryStore},
};

/// Makes an [`Attempt`] to call a handler with. It holds a real claim in a store of its own, so its
/// steps work. A SQL store's `commit` and `step` fail with it, so test those under a real layer.
///
/// ```
/// use tower_idempotency::testing::TestAttempt;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let attempt = TestAttempt::new("order-1").done_step("charge", "ch_1").start().await?;
/// assert!(attempt.is_takeover());
///
/// let charge_again = async |_key| Err::<String, _>(std::io::Error::other("charged twice"));
/// assert_eq!(attempt.step("charge", charge_again).await?, "ch_1");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct TestAttempt {
    key: Vec<u8>,
    is_takeover: bool,
    /// A step without a value is unknown.
    steps: Vec<(String, Option<Value>)>,
}

impl TestAttempt {
    /// The first attempt for `key`. Attempts for one key derive the same keys for other APIs.
    pub fn new(key: impl AsRef<[u8]>) -> Self {
        Self { key: key.as_ref().into(), is_takeover: false, steps: Vec::new() }
    }

    /// Makes it the second attempt, after a first one that vanished.
    pub fn takeover(self) -> Self {
        Self { is_takeover: true, ..self }
    }

    /// Makes it a takeover, and adds a step that the first attempt finished. For a type of your
    /// own, pass `serde_json::json!(value)`.
    pub fn done_step(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.steps.push((name.into(), Some(value.into())));
        self.takeover()
    }

    /// Makes it a takeover, and adds the [`step_once`](Attempt::step_once) that the first attempt
    /// vanished in. No step can follow it.
    pub fn unknown_step(mut self, name: impl Into<String>) -> Self {
        self.steps.push((name.into(), None));
        self.takeover()
    }

    /// Claims the key. The claim lasts as long as the current tokio runtime.
    ///
    /// # Errors
    ///
    /// If the key is empty, or no handler could have left these steps.
    pub async fn start(self) -> Result<Attempt, Rejection> {
        let runner = Runner::new(MemoryStore::new());
        let first = claim(runner.clone(), self.key.clone()).await?;
        if !self.is_takeover {
            return Ok(first);
        }
        for (name, value) in self.steps {
            let step = first.step_once(&name, async || value.ok_or(())).await;
            if let Err(StepError::Rejected(rejection)) = step {
                return Err(rejection);
            }
        }
        // A memory store cannot fail at this.
        let _ = runner.store().abandon(first.claim()).await;
        claim(runner, self.key).await
    }
}

/// Starts a run that never ends, and takes its attempt.
async fn claim(runner: Runner<MemoryStore>, key: Vec<u8>) -> Result<Attempt, Rejection> {
    let (sender, receiver) = oneshot::channel();
    let work = |attempt| {
        let _ = sender.send(attempt);
        pending::<Result<(), Infallible>>()
    };
    let run = Box::pin(async move { runner.run("test", key, "", work).await });
    match select(run, receiver).await {
        Either::Right((Ok(attempt), run)) => {
            tokio::spawn(run);
            Ok(attempt)
        }
        Either::Left((Err(RunError::Rejected(rejection)), _)) => Err(rejection),
        _ => unreachable!("a run is either rejected or starts its work"),
    }
}

/// Whether the handler has [marked an effect](Attempt::mark_effect) on this attempt, as entering a
/// step also does.
pub fn has_effect(attempt: &Attempt) -> bool {
    attempt.state().has_effect()
}
