use http::{HeaderMap, Uri, header::CONTENT_TYPE, request::Parts};

use super::HeadFn;
use crate::record::{Digest, Domain, Hasher};

/// Hashes the method, the path and query as the client sent them, and the media type.
pub(super) fn digest(
    head: &Parts,
    path: Option<&HeadFn<String>>,
    content_type: ContentType<'_>,
) -> Digest {
    let mut hasher = Hasher::new(Domain::Endpoint);
    hasher.field(head.method.as_str().as_bytes());
    match path {
        Some(path) => hasher.field(path(head).as_bytes()),
        None => hasher
            .field(original_uri(head).path_and_query().map_or("", |path| path.as_str()).as_bytes()),
    };
    let media_type = content_type.media_type;
    // Without an early exit, this is checked many bytes at a time.
    if media_type.iter().fold(false, |any, byte| any | byte.is_ascii_uppercase()) {
        hasher.raw(&media_type.to_ascii_lowercase()).finish()
    } else {
        hasher.raw(media_type).finish()
    }
}

/// `Router::nest` strips its prefix from the URI, and two mounts must not share an endpoint.
fn original_uri(head: &Parts) -> &Uri {
    #[cfg(feature = "axum")]
    if let Some(axum::extract::OriginalUri(uri)) = head.extensions.get() {
        return uri;
    }
    &head.uri
}

/// A message's `Content-Type`, in the case that it was sent in. Empty if there is none.
#[derive(Clone, Copy)]
pub(crate) struct ContentType<'a> {
    pub(super) whole: &'a [u8],
    /// Without parameters.
    pub(crate) media_type: &'a [u8],
}

impl<'a> ContentType<'a> {
    pub(crate) fn of(headers: &'a HeaderMap) -> Self {
        let value = headers.iter().find(|(name, _)| **name == CONTENT_TYPE);
        let whole = value.map_or(&[][..], |(_, value)| value.as_bytes());
        let end = memchr::memchr(b';', whole).unwrap_or(whole.len());
        Self { whole, media_type: whole[..end].trim_ascii() }
    }
}
