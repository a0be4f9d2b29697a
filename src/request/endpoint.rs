use http::{HeaderMap, Uri, header::CONTENT_TYPE, request::Parts};

use super::HeadFn;
use crate::record::{Digest, Domain, Hasher};

/// Hashes the method, the path and query as the client sent them, and the media type.
pub(super) fn digest(head: &Parts, path: Option<&HeadFn<String>>) -> Digest {
    let mut hasher = Hasher::new(Domain::Endpoint);
    hasher.field(head.method.as_str().as_bytes());
    match path {
        Some(path) => hasher.field(path(head).as_bytes()),
        None => hasher
            .field(original_uri(head).path_and_query().map_or("", |path| path.as_str()).as_bytes()),
    };
    let media_type = media_type(&head.headers);
    if media_type.iter().any(u8::is_ascii_uppercase) {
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

/// The `Content-Type` without parameters, in the case that it was sent in. Empty if there is none.
pub(crate) fn media_type(headers: &HeaderMap) -> &[u8] {
    let value = headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    value[..memchr::memchr(b';', value).unwrap_or(value.len())].trim_ascii()
}
