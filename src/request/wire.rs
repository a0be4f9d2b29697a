use http::{HeaderMap, Method, StatusCode, Version, request::Parts};

use super::content_type::ContentType;

/// What a response must know of how it goes to its caller.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wire {
    pub(crate) is_grpc: bool,
    pub(crate) is_grpc_web: bool,
    pub(crate) is_http1: bool,
    pub(crate) is_head: bool,
    pub(crate) is_connect: bool,
    /// Nobody waits for the response, so even a stream is recorded before it is returned.
    pub(crate) is_resumed: bool,
    /// The status of the rejection that the response stands for, which a custom form may hide.
    pub(crate) rejected_with: Option<StatusCode>,
}

impl Wire {
    pub(crate) fn of(head: &Parts) -> Self {
        Self {
            is_http1: head.version < Version::HTTP_2,
            is_head: head.method == Method::HEAD,
            is_connect: head.method == Method::CONNECT,
            ..Self::of_content(&head.headers)
        }
    }

    /// As much as a content type tells.
    pub(crate) fn of_content(headers: &HeaderMap) -> Self {
        let content_type = ContentType::of(headers);
        let (is_grpc, is_grpc_web) = (content_type.is_grpc(), content_type.is_grpc_web());
        Self { is_grpc, is_grpc_web, ..Self::default() }
    }
}
