//! Records a handler's response on its way to the caller.

use std::{panic::AssertUnwindSafe, sync::Arc};

use futures_util::FutureExt;
use http::{HeaderMap, HeaderValue, response::Parts};
use http_body::Body;
use tokio::{runtime::Handle, time::timeout};
use tracing::Instrument;

use super::{
    body::ResponseBody,
    buffered::Tail,
    draft::Draft,
    pipe::{Sender, pipe},
    policy::RecordPolicy,
    trailers::announce_trailers,
};
use crate::{
    body::Stop,
    engine::{Loss, Reservation, Run},
    header::{IDEMPOTENCY_RECORD_ID, IDEMPOTENCY_UNFINISHED},
    request::Wire,
};

/// Ends the run before the caller can see the end of the response.
pub(crate) async fn capture<B>(
    run: &mut Run,
    policy: &Arc<RecordPolicy>,
    head: &mut Parts,
    body: B,
    wire: Wire,
) -> ResponseBody<B>
where
    B: Body<Error: Send> + Send + 'static,
{
    if !run.attempt().is_protected() {
        return ResponseBody::unread(body);
    }
    let mut draft = Draft::new(policy, head, &body, wire);
    if !draft.wants_body(policy, run.attempt()) {
        decide(run, &mut draft, policy, head, None, Reservation::default());
        run.write().await;
        // A server takes the length of the answer to HEAD from its body.
        let is_empty = draft.is_bodiless && !wire.is_head;
        return if is_empty { ResponseBody::default() } else { ResponseBody::unread(body) };
    }
    run.start_recording(Draft::marker(policy, head));

    if draft.len.is_none()
        && !wire.is_resumed
        && !body.is_end_stream()
        && let Ok(runtime) = Handle::try_current()
    {
        let (sender, receiver) = pipe(body, run.attempt().clone());
        let task = record_stream(run.hand_over(), policy.clone(), head.clone(), draft, sender);
        runtime.spawn(Box::pin(task).in_current_span());
        return ResponseBody::piped(receiver);
    }

    let mut tail = draft.read_whole(policy, run.attempt(), body).await;
    decide(run, &mut draft, policy, head, tail.trailers_mut(), Reservation::default());
    run.write().await;
    if let Some(trailers) = tail.trailers() {
        announce_trailers(&mut head.headers, trailers, wire);
    }
    ResponseBody::buffered(draft.chunks, tail, draft.reservation)
}

/// The record that a handler commits itself, which uses up the key whatever the status, and the
/// body to send after that.
#[cfg(any(feature = "postgres-core", feature = "sqlite"))]
pub(crate) async fn capture_for_commit<B: Body>(
    attempt: &crate::engine::Attempt,
    policy: &RecordPolicy,
    head: &Parts,
    body: B,
) -> Result<(crate::format::StoredResponse, ResponseBody<B>), B::Error> {
    let wire = Wire::of_content(&head.headers);
    let mut draft = Draft::new(policy, head, &body, wire);
    draft.exit = crate::engine::Exit::Keep;
    let tail = match draft.wants_body(policy, attempt) {
        true => draft.read_whole(policy, attempt, body).await,
        false if draft.is_bodiless => Tail::End,
        false => Tail::Unread(Box::pin(body)),
    };
    if let Tail::Error(error) = tail {
        return Err(error);
    }
    draft.note_end(policy, head, tail.trailers());
    let (record, _) = draft.record(policy, attempt, head, tail.trailers(), Reservation::default());
    Ok((record, ResponseBody::buffered(draft.chunks, tail, draft.reservation)))
}

async fn record_stream<B: Body>(
    mut run: Run,
    policy: Arc<RecordPolicy>,
    mut head: Parts,
    mut draft: Draft,
    mut sender: Sender<B>,
) {
    let attempt = run.attempt();
    let Some((body, forward)) = sender.split(attempt) else { return };
    let read = AssertUnwindSafe(draft.read(&policy, attempt, body, forward)).catch_unwind();
    let stop = match timeout(attempt.engine().settings.detached_deadline, read).await {
        Ok(Ok(stop)) => stop,
        Ok(Err(panic)) => {
            (sender.end, draft.loss) = (Err(panic), Some(Loss::Broke));
            Stop::Refused
        }
        Err(_) => {
            draft.loss = Some(Loss::Deadline);
            Stop::Refused
        }
    };
    if let Some(tail) = Tail::at(stop) {
        sender.end = Ok(tail);
    }
    // The record takes the place of the chunks, and so their reservation.
    let memory = std::mem::take(&mut draft.reservation);
    let trailers = sender.end.as_mut().ok().and_then(Tail::trailers_mut);
    decide(&mut run, &mut draft, &policy, &mut head, trailers, memory);
    drop(draft);
    run.write().await;
}

/// For a response of which all that is wanted has been read.
fn decide(
    run: &mut Run,
    draft: &mut Draft,
    policy: &RecordPolicy,
    head: &mut Parts,
    trailers: Option<&mut HeaderMap>,
    memory: Reservation,
) {
    let end = trailers.as_deref();
    draft.note_end(policy, head, end);
    run.decide(draft.exit, |attempt| draft.record(policy, attempt, head, end, memory));
    if run.is_lapsing() {
        let fields = trailers.unwrap_or(&mut head.headers);
        let _ = fields.try_insert(IDEMPOTENCY_UNFINISHED, HeaderValue::from_static("true"));
        if let Ok(id) = HeaderValue::try_from(run.attempt().record_id().to_string()) {
            let _ = fields.try_entry(IDEMPOTENCY_RECORD_ID).map(|entry| entry.or_try_insert(id));
        }
    }
}
