use std::{fmt, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{error::RunError, result};
use crate::{
    admin::Admin,
    engine::{
        Admission, Attempt, Detachable, Engine, Exit, Host, Identity, Outcome, Reservation, Run,
        Settings, WorkspaceTag, admit, resumable, resume, telemetry,
    },
    format::{Fingerprint, Label, RecordId, StoredResponse},
    profile::Rejection,
    request::{InvalidKey, RequestError},
    store::{IdempotencyStore, RecordInfo},
};

/// Records a job's result under its key, and gives it to every later call. It is the layer's
/// guarantee for work that does not come over HTTP, such as a queue's messages.
///
/// ```
/// use tower_idempotency::{MemoryStore, Runner};
///
/// # async fn send_sms() -> std::io::Result<String> { Ok(fastrand::u64(..).to_string()) }
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let reminders = Runner::new(MemoryStore::new()).job("send-reminder");
/// let deliver = || reminders.run("acme", "message-1", "to=+15005550006", |_| send_sms());
///
/// let receipt: String = deliver().await?;
/// assert_eq!(deliver().await?, receipt);
/// # Ok(()) }
/// ```
///
/// Clones share their state. A runner can share a store with a layer, and their records never meet.
///
/// # Caveats
///
/// - A record lasts 24 hours by default. The [TTL](crate::RunnerBuilder::ttl) must outlast the
///   queue's last redelivery, or that one runs again.
/// - A run inside a handler is a claim of its own. At shutdown, drain the layer and then the runner.
pub struct Runner<St> {
    shared: Arc<Shared>,
    store: Arc<St>,
    job: Option<Arc<str>>,
}

struct Shared {
    engine: Engine,
    max_result_bytes: usize,
}

impl Host for Shared {
    fn engine(&self) -> &Engine {
        &self.engine
    }
}

impl<St: IdempotencyStore> Runner<St> {
    /// A runner with the default settings, which are the layer's.
    pub fn new(store: St) -> Self {
        Self::with_settings(store, Settings::default(), StoredResponse::DEFAULT_LIMIT)
    }

    pub(super) fn with_settings(store: St, settings: Settings, max_result_bytes: usize) -> Self {
        let store = Arc::new(store);
        let engine = Engine::new(store.clone(), settings);
        Self { shared: Arc::new(Shared { engine, max_result_bytes }), store, job: None }
    }

    /// This runner for one kind of job, whose keys are its own. Without a name, two jobs that use one
    /// order's id as their key would be taken for each other, and the second would never run.
    ///
    /// It shares this runner's settings, limits and drain. Changing the name makes every live key new.
    #[must_use]
    pub fn job(&self, name: impl AsRef<str>) -> Self {
        Self { job: Some(name.as_ref().into()), ..self.clone() }
    }

    /// Runs `work`, unless `key` has been used in `workspace`: then the result is that run's.
    ///
    /// `payload` is whatever says what the job is, such as the message's body. It is only hashed,
    /// to refuse a key that comes back with another.
    ///
    /// An `Ok` is stored as JSON. An `Err` or a panic frees the key, unless the work has
    /// [marked an effect](Attempt::mark_effect) or [`on_failure`](crate::RunnerBuilder::on_failure)
    /// says otherwise. Once the key is claimed, dropping this future does not stop the work.
    ///
    /// # Errors
    ///
    /// The work's own, or the reason why it did not run. A result that could not be stored reaches
    /// the first call, and later ones get `response_not_stored`.
    pub async fn run<T, E, F, Fut>(
        &self,
        workspace: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        payload: impl AsRef<[u8]>,
        work: F,
    ) -> Result<T, RunError<E>>
    where
        F: FnOnce(Attempt) -> Fut + Send + 'static,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Serialize + DeserializeOwned + Send + 'static,
        E: Send + 'static,
    {
        let Some(mut identity) = self.identify(workspace.as_ref(), key.as_ref(), payload.as_ref())
        else {
            let empty = RequestError::KeyInvalid(InvalidKey::Empty);
            return Err(RunError::Rejected(Rejection::bad_request(empty).reported()));
        };
        let (mut key, shared) = (key.as_ref().into(), self.shared.clone());
        Detachable::new(None, |caller| async move {
            match admit(&shared, caller, &mut identity, &mut key, || {}).await {
                Admission::Run(run) => execute(run, work, shared.max_result_bytes).await,
                Admission::Replay(record, _) => result::decode(&identity.id, record)
                    .inspect(|_| telemetry::outcome(&identity.id, Outcome::Replayed))
                    .map_err(|rejection| rejected(&identity.id, rejection)),
                Admission::Refused(refusal) => {
                    Err(rejected(&identity.id, Rejection::refused(refusal)))
                }
            }
        })
        .await
    }

    /// Takes over a lapsed record without its message, as [the layer](crate::IdempotencyLayer::resume)
    /// does. `work` gets no payload, so the job must save its [input](Attempt::input). Put the key in
    /// that too if the job needs it, and it may be binary or over 255 characters: the attempt's
    /// [key](Attempt::key) is then empty or cut.
    ///
    /// # Errors
    ///
    /// The work's own, or why it did not run: `in_flight` if the record has changed, `key_reused` if it
    /// is a request's or another [job's](Self::job), and `store_unavailable` if it cannot be read or the
    /// store fails.
    pub async fn resume<T, E, F, Fut>(&self, seen: &RecordInfo, work: F) -> Result<T, RunError<E>>
    where
        F: FnOnce(Attempt) -> Fut + Send + 'static,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Serialize + DeserializeOwned + Send + 'static,
        E: Send + 'static,
    {
        let (seen, shared) = (seen.clone(), self.shared.clone());
        let fingerprint = seen.record().fingerprint();
        if !fingerprint.is_of_job(self.job.as_deref()) {
            let owner = if fingerprint.is_of_runner() {
                "this job's, but another's"
            } else {
                "a runner's, but a request's"
            };
            return Err(rejected(seen.id(), Rejection::not_resumable_by(owner)));
        }
        Detachable::new(None, |caller| async move {
            let refused = |why| rejected(seen.id(), Rejection::refused(why));
            let label = resumable(&shared.engine, &seen).map_err(refused)?;
            let run = resume(&shared, caller, &seen, label.as_deref()).await.map_err(refused)?;
            execute(run, work, shared.max_result_bytes).await
        })
        .await
    }

    /// Refuses new keys from now on, and waits until every run has ended and been recorded.
    pub async fn drain(&self) {
        self.shared.engine.drain().await;
    }

    /// The store, for [looking a key up](IdempotencyStore::lookup) or
    /// [forgetting it](IdempotencyStore::forget).
    pub fn store(&self) -> &St {
        &self.store
    }

    /// Reads and settles this runner's records, with its store, keyring and TTL.
    pub fn admin(&self) -> Admin<St> {
        Admin::with_settings(self.store.clone(), &self.shared.engine.settings)
    }

    pub(crate) fn shared_store(&self) -> Arc<St> {
        self.store.clone()
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.shared.engine
    }

    /// This runner for the job that a label names. A job without a name is labelled `job`.
    pub(crate) fn for_record(&self, seen: &RecordInfo, job: &str) -> Self {
        let is_unnamed = seen.record().fingerprint().is_of_job(None);
        Self { job: (!is_unnamed).then(|| job.into()), ..self.clone() }
    }

    /// The id of the record that a key belongs to.
    pub fn record_id(&self, workspace: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> RecordId {
        RecordId::of_runner(self.job.as_deref(), workspace.as_ref(), key.as_ref())
    }

    /// `None` if the key is empty.
    fn identify(&self, workspace: &[u8], key: &[u8], payload: &[u8]) -> Option<Identity> {
        let job = self.job.as_deref();
        let (id, fingerprint) =
            (self.record_id(workspace, key), Fingerprint::of_runner(job, payload));
        let label = |_| Box::new(Label::new(workspace, key, job.unwrap_or("job")));
        (!key.is_empty()).then(|| Identity {
            label: self.shared.engine.settings.tracked_for.map(label),
            ..Identity::new(WorkspaceTag::of(workspace), id, fingerprint)
        })
    }
}

async fn execute<T, E, Fut>(
    mut run: Run,
    work: impl FnOnce(Attempt) -> Fut,
    limit: usize,
) -> Result<T, RunError<E>>
where
    Fut: Future<Output = Result<T, E>>,
    T: Serialize + DeserializeOwned,
{
    let attempt = run.attempt().clone();
    let output = match run.call(|| work(attempt.clone())).await {
        Ok(output) => output,
        Err(error) => {
            // Every delivery would end here, so the consumer must not take it for a passing failure.
            let stuck = attempt.state().steps.stuck_at();
            return Err(stuck.map_or(RunError::Failed(error), |(name, why)| {
                rejected(attempt.record_id(), Rejection::of_step(&name, why))
            }));
        }
    };
    // Encoding calls the user's code, which may panic.
    run.start_recording(result::marker());
    let record = result::encode(&output, limit).unwrap_or_else(|loss| {
        telemetry::not_stored(attempt.record_id(), loss);
        result::marker().encode()
    });
    run.decide(Exit::Keep, |_| (record, Reservation::default()));
    run.write().await;
    Ok(output)
}

fn rejected<E>(id: &RecordId, rejection: Rejection) -> RunError<E> {
    RunError::Rejected(rejection.of_record(id).reported())
}

impl<St> Clone for Runner<St> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone(), store: self.store.clone(), job: self.job.clone() }
    }
}

impl<St> fmt::Debug for Runner<St> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runner")
            .field("job", &self.job)
            .field("settings", &self.shared.engine.settings)
            .finish_non_exhaustive()
    }
}
