//! Where a request's key comes from, and what the application demands of it.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, request::Parts};
use serde::de::IgnoredAny;

use super::{
    content_type::ContentType,
    error::{KeyAbsence, RequestError},
    key::{self, Key, KeySyntax},
};
use crate::header::IDEMPOTENCY_KEY;

pub(crate) type KeyFn = Arc<dyn Fn(&Parts, &[u8]) -> Option<String> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct KeyCheck {
    /// Completes "The key must be".
    pub(crate) expected: Arc<str>,
    pub(crate) accepts: Arc<dyn Fn(&str) -> bool + Send + Sync>,
}

#[derive(Clone)]
pub(crate) struct KeyRules {
    pub(crate) headers: Vec<HeaderName>,
    pub(crate) syntax: KeySyntax,
    /// Takes the place of the headers.
    pub(crate) from_request: Option<KeyFn>,
    pub(crate) check: Option<KeyCheck>,
    pub(crate) is_required: bool,
}

impl KeyRules {
    /// `None` if there is no key and none is required. A key that is in the body is
    /// [pending](Key::pending).
    pub(super) fn in_head(&self, headers: &HeaderMap) -> Option<Result<Key, RequestError>> {
        if self.from_request.is_some() {
            return Some(Ok(Key::pending()));
        }
        match key::find(headers, &self.headers, self.syntax) {
            Ok(Some(key)) => Some(self.checked(key)),
            Ok(None) => self.is_required.then(|| Err(self.missing())),
            Err(invalid) => Some(Err(RequestError::KeyInvalid(invalid))),
        }
    }

    pub(super) fn in_body(
        &self,
        find: &KeyFn,
        head: &Parts,
        body: &[u8],
    ) -> Result<Option<Key>, RequestError> {
        match find(head, body) {
            Some(text) => self
                .checked(Key::verbatim(text.as_bytes()).map_err(RequestError::KeyInvalid)?)
                .map(Some),
            None if self.is_required => Err(RequestError::KeyMissing(absence(head, body))),
            None => Ok(None),
        }
    }

    pub(crate) fn has_header(&self, headers: &HeaderMap) -> bool {
        self.from_request.is_none() && self.headers.iter().any(|name| headers.contains_key(name))
    }

    pub(crate) fn missing(&self) -> RequestError {
        RequestError::KeyMissing(match self.from_request {
            Some(_) => KeyAbsence::NoId,
            None => KeyAbsence::NoHeader(self.headers.first().cloned().unwrap_or(IDEMPOTENCY_KEY)),
        })
    }

    fn checked(&self, key: Key) -> Result<Key, RequestError> {
        match &self.check {
            Some(check) if !str::from_utf8(key.as_bytes()).is_ok_and(&*check.accepts) => {
                Err(RequestError::KeyUnexpected(check.expected.clone()))
            }
            _ => Ok(key),
        }
    }
}

/// The closure does not say why it found no key, but a body that is no form is mostly meant as JSON.
fn absence(head: &Parts, body: &[u8]) -> KeyAbsence {
    let content_type = ContentType::of(&head.headers);
    let is_form =
        content_type.media_type.eq_ignore_ascii_case(b"application/x-www-form-urlencoded");
    if body.is_empty()
        || content_type.is_grpc()
        || content_type.is_multipart()
        || (is_form && body.contains(&b'='))
    {
        return KeyAbsence::NoId;
    }
    if matches!(body, [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
        return KeyAbsence::ByteOrderMark;
    }
    match (serde_json::from_slice::<IgnoredAny>(body), str::from_utf8(body)) {
        (Err(error), _) => KeyAbsence::NotJson { line: error.line(), column: error.column() },
        // serde_json does not check the strings that it skips.
        (_, Err(error)) => {
            let mut lines = body[..error.valid_up_to()].rsplit(|byte| *byte == b'\n');
            let column = lines.next().map_or(0, <[u8]>::len) + 1;
            KeyAbsence::NotJson { line: lines.count() + 1, column }
        }
        _ => KeyAbsence::NoId,
    }
}
