//! A response on its way to being a record.

use std::pin::Pin;

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, StatusCode,
    header::{CONTENT_LENGTH, LOCATION},
    response::Parts,
};
use http_body::Body;

use super::{buffered::Tail, policy::RecordPolicy, recording::Recording};
use crate::{
    body::{Chunks, Stop, declared_len, read_body},
    engine::{Attempt, Exit, Loss, Reservation, Verdict, telemetry},
    format::{Marker, StoredResponse},
    profile::grpc,
    request::{ContentType, Wire},
};

pub(super) struct Draft {
    pub(super) exit: Exit,
    /// For gRPC, what `grpc-status` stands for.
    status: StatusCode,
    /// Whether a record can hold its body, unless that is lost.
    is_replayable: bool,
    pub(super) loss: Option<Loss>,
    wire: Wire,
    /// The length that the body promises.
    pub(super) len: Option<u64>,
    /// It ends with its head, whatever the body says.
    pub(super) is_bodiless: bool,
    pub(super) chunks: Chunks,
    /// For `chunks`.
    pub(super) reservation: Reservation,
}

impl Draft {
    pub(super) fn new(policy: &RecordPolicy, head: &Parts, body: &impl Body, wire: Wire) -> Self {
        let is_grpc = wire.is_grpc || wire.is_grpc_web;
        let status = is_grpc.then(|| grpc::http_status(&head.headers)).flatten();
        let status = wire.rejected_with.or(status).unwrap_or(head.status);
        let exit = policy.exit(status, head);
        let is_withheld = exit == Exit::Keep && head.extensions.get() == Some(&Recording::Withhold);
        Self {
            exit,
            status,
            is_replayable: !is_withheld && !is_tunnel(head.status, wire),
            loss: None,
            wire,
            len: declared_len(&head.headers, body),
            is_bodiless: wire.is_head || matches!(head.status.as_u16(), 204 | 304),
            chunks: Chunks::default(),
            reservation: Reservation::default(),
        }
    }

    /// Whether the record depends on the body. If so, memory is set aside for its declared length.
    pub(super) fn wants_body(&mut self, policy: &RecordPolicy, attempt: &Attempt) -> bool {
        self.is_replayable &= self.exit == Exit::Keep
            || attempt.verdict(&attempt.state(), self.exit) == Verdict::Record;
        if self.is_bodiless || !self.is_replayable {
            return false;
        }
        let len = self.len.map_or(0, |len| usize::try_from(len).unwrap_or(usize::MAX));
        self.loss = make_room(policy, attempt, &mut self.reservation, len).err();
        self.loss.is_none()
    }

    /// `forward` sees each chunk, and says whether it has room for more.
    pub(super) async fn read<B: Body>(
        &mut self,
        policy: &RecordPolicy,
        attempt: &Attempt,
        body: Pin<&mut B>,
        mut forward: impl FnMut(&Bytes) -> bool,
    ) -> Stop<B::Error> {
        let accept = &mut |chunk: &Bytes, len| {
            let forwarded = forward(chunk).then_some(()).ok_or(Loss::NoMemory);
            self.loss = make_room(policy, attempt, &mut self.reservation, len).and(forwarded).err();
            self.loss.is_none()
        };
        let stop = read_body(body, self.len, &mut self.chunks, accept).await;
        if matches!(stop, Stop::CutShort | Stop::Broke(_)) {
            self.loss = Some(Loss::Broke);
        }
        stop
    }

    pub(super) async fn read_whole<B: Body>(
        &mut self,
        policy: &RecordPolicy,
        attempt: &Attempt,
        body: B,
    ) -> Tail<B> {
        let mut body = Box::pin(body);
        let stop = self.read(policy, attempt, body.as_mut(), |_| true).await;
        Tail::at(stop).unwrap_or(Tail::Unread(body))
    }

    /// What uses up the key if the response itself cannot be kept.
    pub(super) fn marker(policy: &RecordPolicy, head: &Parts) -> Marker {
        let location = head.headers.get(LOCATION).filter(|_| policy.filter.keeps(&LOCATION));
        Marker { status: head.status, location: location.cloned() }
    }

    /// Takes in how the response ended. gRPC may only now say that it failed, and a reply that never
    /// says how it ended is broken.
    pub(super) fn note_end(
        &mut self,
        policy: &RecordPolicy,
        head: &Parts,
        trailers: Option<&HeaderMap>,
    ) {
        let may_be_grpc = self.loss.is_none() && (self.wire.is_grpc || trailers.is_some());
        if !may_be_grpc || !ContentType::of(&head.headers).is_grpc() {
            return;
        }
        if let Some(trailers) = trailers
            && let Some(status) = grpc::http_status(trailers)
        {
            self.status = status;
            if matches!(self.exit, Exit::Response { .. }) {
                self.exit = policy.exit_by_trailers(status, trailers);
            }
        } else if head.status == StatusCode::OK && grpc::http_status(&head.headers).is_none() {
            self.loss = Some(Loss::Broke);
        }
    }

    /// The response, or else its marker. `memory` is put towards the record's own copy.
    pub(super) fn record(
        &mut self,
        policy: &RecordPolicy,
        attempt: &Attempt,
        head: &Parts,
        trailers: Option<&HeaderMap>,
        mut memory: Reservation,
    ) -> (StoredResponse, Reservation) {
        if !attempt.memory().raise(&mut memory, self.chunks.len()) {
            self.loss.get_or_insert(Loss::NoMemory);
        }
        match self.loss {
            None if self.is_replayable => return (self.encode(policy, head, trailers), memory),
            None => {}
            Some(loss) => telemetry::not_stored(attempt.record_id(), loss),
        }
        (Self::marker(policy, head).encode(), Reservation::default())
    }

    fn encode(
        &self,
        policy: &RecordPolicy,
        head: &Parts,
        trailers: Option<&HeaderMap>,
    ) -> StoredResponse {
        // The answer to HEAD has no body for a replay to take its length from. An empty one says
        // nothing, since a router further in may have stripped it.
        let len = self.wire.is_head.then(|| {
            let stated = head.headers.get(CONTENT_LENGTH).cloned();
            Some((
                CONTENT_LENGTH,
                stated.or(self.len.filter(|len| *len > 0).map(HeaderValue::from))?,
            ))
        });
        let len = len.iter().flatten().map(|(name, value)| (name, value));
        StoredResponse::encode(
            head.status,
            self.status.as_u16() >= 400,
            policy.filter.apply(&head.headers).chain(len),
            trailers.into_iter().flat_map(|trailers| policy.filter.apply(trailers)),
            &self.chunks,
        )
    }
}

pub(super) fn is_tunnel(status: StatusCode, wire: Wire) -> bool {
    status.is_informational() || (wire.is_connect && status.is_success())
}

fn make_room(
    policy: &RecordPolicy,
    attempt: &Attempt,
    reservation: &mut Reservation,
    len: usize,
) -> Result<(), Loss> {
    if len > policy.max_bytes {
        return Err(Loss::TooLarge);
    }
    attempt.memory().raise(reservation, len).then_some(()).ok_or(Loss::NoMemory)
}
