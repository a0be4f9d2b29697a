use std::{fmt, sync::Arc};

use http::{HeaderName, request::Parts};

use super::{
    content_type::ContentType,
    json::{self, MemberPath, Numbers},
    multipart::MultipartHasher,
};
use crate::{
    body::Chunks,
    format::{Digest, Domain, Hasher},
};

/// Says when two requests to one endpoint have the same payload.
///
/// Changing it makes the retries of live keys mismatch.
///
/// ```
/// use http::HeaderName;
/// use tower_idempotency::{IdempotencyLayer, MemoryStore, Payload, Workspace};
///
/// let payload = Payload::canonical_json_ignoring(["sent_at", "/meta/trace_id"])
///     .with_header(HeaderName::from_static("api-version"));
/// let layer = IdempotencyLayer::builder(MemoryStore::new(), Workspace::credentials())
///     .payload(payload)
///     .build()?;
/// # Ok::<_, tower_idempotency::ConfigError>(())
/// ```
#[derive(Clone, Default)]
pub struct Payload {
    body: BodyRule,
    headers: Vec<HeaderName>,
    /// It was told how to compare numbers, but does not compare JSON.
    pub(crate) has_stray_numbers: bool,
}

#[derive(Clone, Default)]
enum BodyRule {
    #[default]
    Bytes,
    Json {
        ignored: Vec<MemberPath>,
        numbers: Numbers,
    },
    Custom(Arc<DigestFn>),
    /// Read, so that a broken upload makes no claim, but not compared.
    Ignored,
    Unread,
}

type DigestFn = dyn Fn(&Parts, &[u8]) -> Digest + Send + Sync;

/// Hashes a body as it arrives, where its rule allows that.
pub(super) enum BodyHasher {
    Bytes(Hasher),
    Multipart(Box<MultipartHasher>),
    Deferred,
}

impl Payload {
    /// The body's exact bytes, but for a multipart boundary. This is the default.
    ///
    /// The parameters of `Content-Type`, such as `charset` or the `start` of `multipart/related`,
    /// are not compared. Where they change what a handler does, see [`from_fn`](Self::from_fn).
    pub fn bytes() -> Self {
        Self::default()
    }

    /// The body's JSON value: member order, white space and escapes do not matter.
    ///
    /// Nothing is rounded or dropped, so repeated members count, and `1` differs from `1.0` unless
    /// you add [`with_numbers_by_value`](Self::with_numbers_by_value).
    /// These bodies are compared as [`bytes`](Self::bytes):
    ///
    /// - one whose `Content-Type` is present and neither `application/json` nor `*+json`;
    /// - one that is not valid JSON;
    /// - one that nests deeper than 128, or has over 262,144 members in an object and its parents.
    pub fn canonical_json() -> Self {
        Self::canonical_json_ignoring::<&str>([])
    }

    /// As [`canonical_json`](Self::canonical_json), without the given members. Each is a name in
    /// the top-level object or, if it starts with `/`, a JSON Pointer to a member.
    pub fn canonical_json_ignoring<T: AsRef<str>>(members: impl IntoIterator<Item = T>) -> Self {
        let ignored =
            members.into_iter().map(|member| json::member_path(member.as_ref())).collect();
        Self { body: BodyRule::Json { ignored, numbers: Numbers::AsWritten }, ..Self::default() }
    }

    /// What a closure makes of the request head and the whole body.
    ///
    /// Requests for which it returns the same bytes get each other's response, so it must keep all
    /// that the handler acts on.
    ///
    /// ```
    /// let payload = tower_idempotency::Payload::from_fn(|_head, body| body.trim_ascii().to_vec());
    /// ```
    pub fn from_fn<F, T>(essence: F) -> Self
    where
        F: Fn(&Parts, &[u8]) -> T + Send + Sync + 'static,
        T: AsRef<[u8]>,
    {
        let digest = move |head: &Parts, body: &[u8]| {
            Hasher::new(Domain::Custom).raw(essence(head, body).as_ref()).finish()
        };
        Self { body: BodyRule::Custom(Arc::new(digest)), ..Self::default() }
    }

    /// Nothing of the body, which streams to the handler as it would without the layer. For large
    /// uploads: no size limit applies, and no memory is held.
    ///
    /// **Another body under the same key gets the first one's response.** If callers send a checksum,
    /// compare that [header](Self::with_header). An upload that stalls holds its key, so give the body
    /// a timeout. Before a replay or a rejection the body is read and thrown away, since many
    /// clients read nothing until they have sent it. That ends after a stall of a minute, or at
    /// `detached_deadline`. A caller who sends `Expect: 100-continue` is answered first, and its HTTP/1.1
    /// connection is then closed.
    pub fn unread() -> Self {
        Self { body: BodyRule::Unread, ..Self::default() }
    }

    pub(crate) fn ignored() -> Self {
        Self { body: BodyRule::Ignored, ..Self::default() }
    }

    /// Makes [canonical JSON](Self::canonical_json) compare numbers by their exact value, so that `1`,
    /// `1.0` and `10e-1` are the same. Nothing is rounded. After any other payload, the layer fails
    /// to build.
    #[must_use]
    pub fn with_numbers_by_value(mut self) -> Self {
        match &mut self.body {
            BodyRule::Json { numbers, .. } => *numbers = Numbers::ByValue,
            _ => self.has_stray_numbers = true,
        }
        self
    }

    /// Also compares the values of a request header.
    #[must_use]
    pub fn with_header(mut self, name: HeaderName) -> Self {
        // Sorted, so that reordering these calls changes no fingerprint.
        if let Err(index) = self.headers.binary_search_by(|other| other.as_str().cmp(name.as_str()))
        {
            self.headers.insert(index, name);
        }
        self
    }

    pub(crate) fn is_unread(&self) -> bool {
        matches!(self.body, BodyRule::Unread)
    }

    pub(super) fn hasher(&self, content_type: ContentType<'_>) -> BodyHasher {
        match self.body {
            BodyRule::Custom(_) | BodyRule::Ignored | BodyRule::Unread => BodyHasher::Deferred,
            BodyRule::Json { .. } if may_be_json(content_type.media_type) => BodyHasher::Deferred,
            _ if content_type.is_multipart() => {
                BodyHasher::Multipart(Box::new(MultipartHasher::new(content_type.whole)))
            }
            _ => BodyHasher::Bytes(Hasher::new(Domain::Bytes)),
        }
    }

    pub(super) fn finish(
        &self,
        hasher: &mut BodyHasher,
        head: &Parts,
        body: &mut Chunks,
    ) -> Digest {
        let exact =
            |hasher: &mut Hasher, body: &Chunks| body.iter().fold(hasher, Hasher::raw).finish();
        let digest = match (hasher, &self.body) {
            (BodyHasher::Bytes(hasher), _) => hasher.finish(),
            // The same bytes are other parts under another boundary.
            (BodyHasher::Multipart(hasher), _) => hasher.finish().unwrap_or_else(|| {
                exact(Hasher::new(Domain::Bytes).field(ContentType::of(&head.headers).whole), body)
            }),
            (BodyHasher::Deferred, rule) => match rule {
                BodyRule::Custom(digest) => Some(digest(head, body.make_contiguous())),
                BodyRule::Json { ignored, numbers } => {
                    json::digest(body.make_contiguous(), ignored, *numbers)
                }
                BodyRule::Ignored | BodyRule::Unread => {
                    Some(Hasher::new(Domain::IgnoredBody).finish())
                }
                BodyRule::Bytes => None,
            }
            .unwrap_or_else(|| exact(&mut Hasher::new(Domain::Bytes), body)),
        };
        if self.headers.is_empty() {
            return digest;
        }
        let mut hasher = Hasher::new(Domain::Headers);
        for name in &self.headers {
            hasher.field(name.as_ref()).values(head.headers.get_all(name));
        }
        hasher.raw(&digest).finish()
    }
}

impl BodyHasher {
    pub(super) fn update(&mut self, chunk: &[u8]) {
        match self {
            Self::Bytes(hasher) => _ = hasher.raw(chunk),
            Self::Multipart(hasher) => hasher.update(chunk),
            Self::Deferred => {}
        }
    }
}

fn may_be_json(media_type: &[u8]) -> bool {
    media_type.is_empty()
        || media_type.eq_ignore_ascii_case(b"application/json")
        || media_type.last_chunk::<5>().is_some_and(|suffix| suffix.eq_ignore_ascii_case(b"+json"))
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body = match self.body {
            BodyRule::Bytes => "bytes",
            BodyRule::Json { .. } => "canonical JSON",
            BodyRule::Custom(_) => "closure",
            BodyRule::Ignored => "ignored",
            BodyRule::Unread => "unread",
        };
        f.debug_struct("Payload").field("body", &body).field("headers", &self.headers).finish()
    }
}
