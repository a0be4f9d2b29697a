//! Sends a call's attempts, one after the other.

use std::{future::poll_fn, pin::pin};

use tokio::time::{Instant, sleep, timeout_at};

use super::{
    AttemptResult, CallError, CallErrorKind, CallInfo,
    head::ResponseHead,
    message::{Incoming, Outgoing, RedirectWatch, Transport},
    policy::{CallPolicy, is_repeatable},
};
use crate::BoxError;

/// One logical call, before its first attempt.
pub(super) struct Call {
    pub(super) policy: CallPolicy,
    pub(super) info: CallInfo,
}

impl Call {
    pub(super) async fn send<T: Transport<R>, R: Outgoing>(
        self,
        transport: T,
        request: R,
    ) -> Result<T::Response, CallError> {
        let (settings, mut cut_off) = (self.policy.settings.clone(), None);
        let (mut response, call) =
            match (self.repeat(transport, request, &mut cut_off).await, cut_off) {
                (Ok(whole), Some(_)) if whole.0.status().is_success() => whole,
                // A success without its body says more than any failure after it.
                (last, Some(response)) => {
                    let call = last.map_or_else(|error| error.call().clone(), |(_, call)| call);
                    let (status, headers) = (response.status(), response.headers());
                    let call =
                        call.answered(ResponseHead::new(status, headers, &settings.replay_markers));
                    (response, call)
                }
                (last, None) => last?,
            };
        response.extensions_mut().insert(call);
        Ok(response)
    }

    /// Returns the last attempt's result. `cut_off` gets the latest success whose body broke.
    async fn repeat<T: Transport<R>, R: Outgoing>(
        self,
        mut transport: T,
        mut request: R,
        cut_off: &mut Option<T::Response>,
    ) -> Result<(T::Response, CallInfo), CallError> {
        let Self { mut policy, info: mut call } = self;
        let settings = policy.settings.clone();
        loop {
            // A process that was paused must not wake up and send past the deadline.
            if Instant::now() >= policy.deadline {
                return Err(CallError::new(CallErrorKind::TimedOut, call, "the call's time is up"));
            }
            call.attempts += 1;
            if let Some(hook) = &settings.on_attempt {
                hook(&call);
            }
            let spare =
                is_repeatable(request.method(), &call).then(|| request.try_clone()).flatten();
            let deadline = policy.deadline.min(Instant::now() + settings.attempt_timeout);

            // The block ends the response, and frees its connection, before the pause.
            let pause = {
                let Sent { result, became_get } = attempt(&mut transport, request, deadline).await;
                let spare = spare.filter(|_| !became_get);
                let result = match result {
                    Ok(response) if spare.is_some() && response.status().is_success() => {
                        response.read_ahead(deadline).await.map_err(|response| {
                            *cut_off = Some(response);
                            "the response's body was cut off".into()
                        })
                    }
                    result => result,
                };
                let result =
                    result.map_err(|error| CallError::failed(call.clone().unanswered(), error));
                let head = result.as_ref().map(|response| {
                    ResponseHead::new(
                        response.status(),
                        response.headers(),
                        &settings.replay_markers,
                    )
                });
                call = match head {
                    Ok(answer) if became_get => call.unanswered().answered(answer),
                    Ok(answer) => call.answered(answer),
                    Err(_) => call.unanswered(),
                };
                let next = spare.and_then(|spare| {
                    Some((spare, policy.pause_after(&AttemptResult { call: &call, result: head })?))
                });
                let Some((spare, pause)) = next else { return Ok((result?, call)) };
                (request, call) = (spare, call.retried(head.ok()));
                pause
            };
            tracing::debug!(attempt = call.attempts + 1, ?pause, "retrying a call");
            sleep(pause).await;
        }
    }
}

struct Sent<T> {
    result: Result<T, BoxError>,
    /// The server has dealt with the request, and `result` is that of the GET it redirected to.
    became_get: bool,
}

async fn attempt<T, R>(transport: &mut T, mut request: R, deadline: Instant) -> Sent<T::Response>
where
    T: Transport<R>,
    R: Outgoing,
{
    let has_effect = !request.method().is_safe();
    let mut watch = request.watch_redirects::<T::Client>();
    let mut response = pin!(transport.send(request));
    let watched = poll_fn(|cx| {
        let poll = response.as_mut().poll(cx);
        if poll.is_pending() {
            watch.still_waiting();
        }
        poll
    });
    let result = timeout_at(deadline, watched).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
    let became_get = has_effect && watch.became_get(result.as_ref().ok().and_then(Incoming::url));
    Sent { result, became_get }
}
