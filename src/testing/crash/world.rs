//! What the service under test sees of everything outside itself.

use std::{any::TypeId, fmt, io, panic::Location, pin::Pin, sync::Arc, time::Duration};

use http::StatusCode;

use super::{
    stage::{Effect, Fault, Flaw, Mishap, Point, Stage, State, Stop},
    store::StageStore,
};
use crate::store::BoxStore;

/// It borrows nothing, so a closure can return it.
type Call<T> = Pin<Box<dyn Future<Output = Result<T, EffectError>> + Send>>;

/// For how many calls a provider stays down.
pub(super) const OUTAGE_CALLS: u32 = 10;

/// How long a call takes to time out. A handler's own timeout is likely to come first.
const SILENCE: Duration = Duration::from_secs(35);

/// Everything outside one instance of your service in a [`CrashTest`](super::CrashTest): the store, and
/// the providers that it calls. It outlives a crash, and starts afresh with each history. It is cheap to
/// clone.
#[derive(Clone)]
pub struct World {
    pub(super) stage: Arc<Stage>,
    pub(super) instance: usize,
}

/// The [`World`] has made a call to a provider fail.
///
/// As a response or a `StatusCode` it is 502, as a tonic `Status` `UNAVAILABLE`, and as an `io::Error`
/// `ConnectionRefused` or `TimedOut`.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the provider {}", if *.is_refused { "refused the call" } else { "did not answer" })]
pub struct EffectError {
    is_refused: bool,
}

impl World {
    /// The store to build your layer or runner on. It keeps steps, and can track.
    pub fn store(&self) -> BoxStore {
        BoxStore::new(StageStore { stage: self.stage.clone(), instance: self.instance })
    }

    /// Stands for a call that must not happen twice, such as sending an SMS. Give each call of a request
    /// its own name.
    ///
    /// # Errors
    ///
    /// In some histories. As with a real provider, the effect may have happened all the same.
    #[track_caller]
    pub fn effect(&self, name: impl AsRef<str>) -> Call<()> {
        self.call(name.as_ref(), None, |_| ())
    }

    /// Stands for a call to a provider that takes idempotency keys. It happens once, however often it is
    /// made with the same `key`. A second key fails the test.
    ///
    /// # Errors
    ///
    /// As [`effect`](Self::effect), and always once the key is [void](Self::void).
    #[track_caller]
    pub fn keyed_effect(&self, name: impl AsRef<str>, key: impl AsRef<str>) -> Call<()> {
        self.call(name.as_ref(), Some(key.as_ref().into()), |_| ())
    }

    /// Stands for a call that cancels a [keyed effect](Self::keyed_effect) at its provider, so that it can
    /// no longer happen. Returns `false` if it has happened already.
    ///
    /// # Errors
    ///
    /// As [`effect`](Self::effect).
    #[track_caller]
    pub fn void(&self, key: impl AsRef<str>) -> Call<bool> {
        let key = key.as_ref().to_owned();
        self.call("void", Some(format!("void {key}")), move |state| {
            let is_in_time = !state.effects.iter().any(|effect| effect.key.as_ref() == Some(&key));
            state.voided.extend(is_in_time.then_some(key));
            is_in_time
        })
    }

    /// How often the effect has happened in this history: 0 or 1. A fake can answer a lookup with it.
    pub fn count(&self, name: impl AsRef<str>) -> usize {
        self.stage.state().effects.iter().filter(|effect| effect.name == name.as_ref()).count()
    }

    /// A fake of your own, such as a table of orders. There is one of each type in a history, which all
    /// instances and the checks share.
    pub fn fake<T: Default + Send + Sync + 'static>(&self) -> Arc<T> {
        let fresh = Arc::new(T::default());
        let mut state = self.stage.state();
        let fake = state.fakes.entry(TypeId::of::<T>()).or_insert_with(|| fresh.clone());
        fake.clone().downcast().unwrap_or(fresh)
    }

    /// Which instance of the history this is, from 1. To test a deploy, build the old code as instance 1
    /// and the new code as any other.
    pub fn instance(&self) -> usize {
        self.instance
    }

    /// The status of the caller's last answer, for a check to compare with what has happened.
    pub fn status(&self) -> Option<StatusCode> {
        self.stage.state().status
    }

    /// `answer` runs at the moment at which the provider acts.
    #[track_caller]
    fn call<T: Send + 'static>(
        &self,
        name: &str,
        key: Option<String>,
        answer: impl FnOnce(&mut State) -> T + Send + 'static,
    ) -> Call<T> {
        let (Self { stage, instance }, name) = (self.clone(), name.to_owned());
        let location = Location::caller();
        Box::pin(async move {
            let point = |is_after| Point { call: None, name: name.clone(), is_after };
            let fault = stage.pass(instance, point(false)).await;
            let (result, flaw) = {
                let mut state = stage.state();
                let step = state.steps.get(&instance).cloned();
                let effect = Effect { name: name.clone(), key, location, step };
                let mishap = state.mishap(&effect, fault);
                let flaw = state.act(effect, mishap).err();
                let has_acted = matches!(mishap, None | Some(Mishap::AnswerLost));
                let value = has_acted.then(|| answer(&mut state)).filter(|_| mishap.is_none());
                (value.ok_or(EffectError { is_refused: mishap == Some(Mishap::Refused) }), flaw)
            };
            flaw.into_iter().for_each(|flaw| stage.stop(Stop::Flaw(flaw)));
            stage.pass(instance, point(true)).await;
            if result.as_ref().is_err_and(|error| !error.is_refused) {
                tokio::time::sleep(SILENCE).await;
            }
            result
        })
    }
}

impl State {
    /// How this call of a provider fails, if it does.
    fn mishap(&mut self, effect: &Effect, fault: Option<Fault>) -> Option<Mishap> {
        if let Some(Fault::Outage(mishap)) = fault {
            self.outage = Some((effect.name.clone(), mishap, OUTAGE_CALLS));
        }
        match (&mut self.outage, fault) {
            _ if effect.key.as_ref().is_some_and(|key| self.voided.contains(key)) => {
                Some(Mishap::Refused)
            }
            (_, Some(Fault::Call(mishap))) => Some(mishap),
            (Some((name, mishap, left @ 1..)), _) if *name == effect.name => {
                (*left, self.outage_ended_at) = (*left - 1, self.points.len() - 1);
                Some(*mishap)
            }
            _ => None,
        }
    }

    fn act(&mut self, effect: Effect, mishap: Option<Mishap>) -> Result<(), Flaw> {
        let name = &effect.name;
        // One request may void several keys.
        let is_same =
            |other: &&Effect| other.name == *name && (name != "void" || other.key == effect.key);
        let earlier = self.effects.iter().find(is_same).map(|earlier| earlier.key.clone());
        let (what, result) = match (mishap, earlier) {
            (Some(Mishap::Refused), _) => ("is refused, and does not happen", Ok(())),
            (Some(Mishap::TimedOut), _) => ("times out, and does not happen", Ok(())),
            (_, None) => {
                self.effects.push(effect.clone());
                ("happens", Ok(()))
            }
            (_, Some(Some(key))) if effect.key.as_ref() == Some(&key) => {
                ("is sent again with the same key, which is safe", Ok(()))
            }
            (_, Some(Some(_))) => {
                ("happens again, with another key", Err(Flaw::SecondKey(effect.clone())))
            }
            (_, Some(None)) => ("happens again", Err(Flaw::Twice(effect.clone()))),
        };
        let is_lost = mishap == Some(Mishap::AnswerLost);
        let line =
            format!("`{name}` {what}{}", if is_lost { ", but its answer is lost" } else { "" });
        self.course.push(line.clone());
        self.lines.push(line);
        result
    }
}

impl EffectError {
    /// Whether the error proves that nothing happened, as a refused connection does. Otherwise it is a
    /// timeout, after 35 seconds of paused time, and the effect may have happened.
    pub fn had_no_effect(&self) -> bool {
        self.is_refused
    }
}

impl From<EffectError> for StatusCode {
    fn from(_: EffectError) -> Self {
        Self::BAD_GATEWAY
    }
}

impl From<EffectError> for io::Error {
    fn from(error: EffectError) -> Self {
        use io::ErrorKind::{ConnectionRefused, TimedOut};
        Self::new(if error.is_refused { ConnectionRefused } else { TimedOut }, error)
    }
}

#[cfg(feature = "axum")]
impl axum::response::IntoResponse for EffectError {
    fn into_response(self) -> axum::response::Response {
        StatusCode::from(self).into_response()
    }
}

#[cfg(feature = "tonic")]
impl From<EffectError> for tonic::Status {
    fn from(error: EffectError) -> Self {
        Self::unavailable(error.to_string())
    }
}

impl fmt::Debug for World {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("World").field("instance", &self.instance).finish_non_exhaustive()
    }
}
