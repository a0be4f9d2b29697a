use http::{HeaderMap, header::CONTENT_TYPE};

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
        // The usual type needs no search for its end.
        if whole == b"application/json" {
            return Self { whole, media_type: whole };
        }
        let end = memchr::memchr(b';', whole).unwrap_or(whole.len());
        Self { whole, media_type: whole[..end].trim_ascii() }
    }

    pub(super) fn is_multipart(self) -> bool {
        self.media_type.get(..10).is_some_and(|start| start.eq_ignore_ascii_case(b"multipart/"))
    }

    /// gRPC-Web does not count: it hides its trailers in the body.
    pub(crate) fn is_grpc(self) -> bool {
        matches!(self.media_type.strip_prefix(b"application/grpc"), Some([] | [b'+', ..]))
    }

    pub(crate) fn is_grpc_web(self) -> bool {
        self.media_type.starts_with(b"application/grpc-web")
    }
}
