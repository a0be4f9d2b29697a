use std::convert::Infallible;

use serde::{Serialize, de::DeserializeOwned};

use super::error::{NoValue, StepError, report};
use crate::{
    engine::{Attempt, MAX_STEP_VALUE_BYTES, Misuse, OpenStep, StepRefusal},
    format::{INPUT, json},
    profile::Rejection,
};

impl Attempt {
    /// Saves what the handler needs from its request, so that a [reconciler](crate::Reconciler) can finish
    /// the work without the caller. Every attempt gets the value that the first one saved.
    ///
    /// ```
    /// use axum::{http::StatusCode, response::Result};
    /// use tower_idempotency::Attempt;
    ///
    /// # async fn charge(_: String, _: u32) -> Result<String, StatusCode> { Ok(String::new()) }
    /// /// The handler and the reconciler both call this.
    /// async fn pay(attempt: Attempt, cents: u32) -> Result<String> {
    ///     let cents = attempt.input(cents).await?;
    ///     Ok(attempt.step("charge", |key| charge(key, cents)).await?)
    /// }
    /// ```
    ///
    /// It is the first [step](Self::step), named `input`. **Have no effect before it**, because a reconciler
    /// frees a lapsed key whose input was never saved. Put in it whatever else the work needs, such as the
    /// account and the path's parameters.
    ///
    /// It is not an effect itself, so a handler that fails before any other step frees its key. If a later
    /// step fails, the record keeps that step's name for the operator.
    ///
    /// # Errors
    ///
    /// [As a step's](StepError::Rejected), or `request_too_large` for more than 1 MiB of JSON.
    pub async fn input<T: Serialize + DeserializeOwned>(&self, value: T) -> Result<T, Rejection> {
        let json = json::encode(&value);
        let save = async {
            let mut step = OpenStep::enter_input(self).await?;
            if step.is_due()? {
                let json = json.ok_or(StepRefusal::Misuse(Misuse::InputNotJson))?;
                if json.len() > MAX_STEP_VALUE_BYTES {
                    return Err(StepRefusal::InputTooLarge.into());
                }
                step.keep(Some(json)).await?;
            }
            Ok(step.value()?)
        };
        report(self, INPUT, save).await.map_err(rejection)
    }

    /// Runs a part of the handler until it has succeeded once, and stores its value. A retry gets
    /// that value, and goes on from there.
    ///
    /// If the process dies inside the step, the retry runs it again with the same `key`. So use it
    /// for a call that is safe to repeat, or for a provider that honours idempotency keys. For any
    /// other, use [`step_once`](Self::step_once).
    ///
    /// ```
    /// use axum::http::StatusCode;
    /// use tower_idempotency::{Attempt, StepError};
    ///
    /// # async fn charge(_key: &str) -> Result<String, StatusCode> { Ok(String::new()) }
    /// # async fn send_sms(_charge: &str) -> Result<(), StatusCode> { Ok(()) }
    /// async fn checkout(attempt: Attempt) -> Result<String, StepError<StatusCode>> {
    ///     let charge_id = attempt.step("charge", |key| async move { charge(&key).await }).await?;
    ///     attempt.step_once("sms", || send_sms(&charge_id)).await?;
    ///     Ok(charge_id)
    /// }
    /// ```
    ///
    /// - If the handler fails after it has entered a step, the key stays bound to this request, and
    ///   the retry resumes. The `ietf` and `stripe` profiles replay failures instead, so set
    ///   [`OnFailure::Lapse`](crate::OnFailure::Lapse) with them.
    /// - Values are stored as JSON, and errors are not. Return a declined card as a value. Even the
    ///   first attempt gets its value only once the store has it, and as it reads back from JSON.
    /// - Every attempt must take the same steps, one at a time and in the same order. After a step
    ///   fails or is dropped, the attempt may enter only that step again.
    /// - A record holds 256 steps, with 1 MiB of values in all. A name has 1 to 100 bytes, and
    ///   appears in logs, metrics and rejections.
    ///
    /// `key` has the form of a UUID. It depends on the record's id, the fingerprint and `name`. It
    /// is not what [`derive_key`](Self::derive_key) gives, so moving a call into a step changes the
    /// key that its provider sees. It comes again after the record is forgotten or has expired, and
    /// in another store, so the provider may then answer with its old result.
    ///
    /// # Errors
    ///
    /// The closure's own, or [a rejection](StepError::Rejected).
    pub async fn step<T, E, F, Fut>(&self, name: &str, work: F) -> Result<T, StepError<E>>
    where
        F: FnOnce(String) -> Fut,
        Fut: Future<Output = Result<T, E>>,
        T: Serialize + DeserializeOwned,
    {
        report(self, name, async {
            let mut step = OpenStep::enter(self, name).await?;
            if step.is_due()? {
                let key = self.record_id().step_key(self.claim().fingerprint(), name);
                let json = json::encode(&work(key).await.map_err(NoValue::Failed)?);
                step.keep(json).await?;
            }
            Ok(step.value()?)
        })
        .await
    }

    /// A [step](Self::step) that runs at most once, for an effect that must not be repeated and
    /// takes no key, such as sending an SMS. It costs one more store call, which notes its
    /// start, and is as durable as the store.
    ///
    /// If it returns an error, is dropped or dies with its process, nobody knows whether it took
    /// effect. From then on it gives `outcome_unknown`, unless the handler finds out:
    ///
    /// ```
    /// # use tower_idempotency::{Attempt, StepError};
    /// # async fn send_sms() -> std::io::Result<String> { Ok(String::new()) }
    /// # async fn find_sms() -> Option<String> { None }
    /// async fn notify(attempt: &Attempt) -> Result<String, StepError<std::io::Error>> {
    ///     match attempt.step_once("sms", send_sms).await {
    ///         Err(error) if error.is_outcome_unknown() => match find_sms().await {
    ///             Some(id) => Ok(attempt.supply_step("sms", id).await?),
    ///             // The earlier attempt may only be paused, and yet send it.
    ///             None => Err(error),
    ///         },
    ///         result => result,
    ///     }
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// The closure's own, or [a rejection](StepError::Rejected).
    pub async fn step_once<T, E, F, Fut>(&self, name: &str, work: F) -> Result<T, StepError<E>>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<T, E>>,
        T: Serialize + DeserializeOwned,
    {
        self.step_once_unless(name, work, |_| false).await
    }

    /// A [`step_once`](Self::step_once) that may run again after an error for which `had_no_effect`
    /// holds, such as a refused connection. If the request has had no other effect, its failure then
    /// frees the key, unless the settings save it.
    ///
    /// ```
    /// # use std::io::{Error, ErrorKind};
    /// # use tower_idempotency::{Attempt, StepError};
    /// # async fn send_sms() -> Result<String, Error> { Ok(String::new()) }
    /// async fn notify(attempt: &Attempt) -> Result<String, StepError<Error>> {
    ///     attempt.step_once_unless("sms", send_sms, |error| error.kind() == ErrorKind::ConnectionRefused).await
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// The closure's own, or [a rejection](StepError::Rejected).
    pub async fn step_once_unless<T, E, F, Fut>(
        &self,
        name: &str,
        work: F,
        had_no_effect: impl FnOnce(&E) -> bool,
    ) -> Result<T, StepError<E>>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<T, E>>,
        T: Serialize + DeserializeOwned,
    {
        report(self, name, async {
            let (mut step, is_due) = OpenStep::enter_once(self, name).await?;
            if is_due {
                let outcome = work().await.map(|value| json::encode(&value));
                match outcome {
                    Ok(json) => step.keep(json).await?,
                    Err(error) => {
                        // Nothing is awaited before the step is cleared, so a drop cannot come between.
                        if had_no_effect(&error) {
                            step.clear().await?;
                        }
                        return Err(NoValue::Failed(error));
                    }
                }
            }
            Ok(step.value()?)
        })
        .await
    }

    /// Says that a step whose outcome is unknown, or whose value was not kept, succeeded with
    /// `value`. The step is then done, and the handler goes on to the next. A step that has a value
    /// keeps it, and that one is returned.
    ///
    /// # Errors
    ///
    /// [As a step's](StepError::Rejected), or `step_invalid` if the step was never started.
    pub async fn supply_step<T>(&self, name: &str, value: T) -> Result<T, Rejection>
    where
        T: Serialize + DeserializeOwned,
    {
        let json = json::encode(&value);
        let supply = async {
            let mut step = OpenStep::enter(self, name).await?;
            step.supply(json).await?;
            Ok(step.value()?)
        };
        report(self, name, supply).await.map_err(rejection)
    }

    /// Says that a [`step_once`](Self::step_once) had no effect, so that this attempt or a later one
    /// may run it again. Call it after an error that proves so, such as a refused connection.
    ///
    /// After a takeover, the earlier attempt may only be paused, and its effect yet to come. Then
    /// "not found" proves nothing until that process is dead.
    ///
    /// # Errors
    ///
    /// [As a step's](StepError::Rejected), or `step_invalid` if the step has succeeded.
    pub async fn clear_step(&self, name: &str) -> Result<(), Rejection> {
        let clear = async { Ok(OpenStep::enter_noted(self, name).await?.clear().await?) };
        report(self, name, clear).await.map_err(rejection)
    }
}

fn rejection(error: StepError<Infallible>) -> Rejection {
    let StepError::Rejected(rejection) = error;
    rejection
}
