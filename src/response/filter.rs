use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, CONTENT_TYPE, LOCATION},
};

/// Decides which headers and trailers are recorded.
#[derive(Clone, Default)]
pub(crate) struct HeaderFilter {
    /// The latest word on a name wins.
    overrides: Vec<(HeaderName, bool)>,
}

impl HeaderFilter {
    pub(crate) fn set(&mut self, name: HeaderName, is_kept: bool) {
        self.overrides.retain(|(other, _)| *other != name);
        self.overrides.push((name, is_kept));
    }

    pub(crate) fn kept_names(&self) -> impl Iterator<Item = &HeaderName> {
        self.overrides.iter().filter(|(_, is_kept)| *is_kept).map(|(name, _)| name)
    }

    pub(super) fn keeps(&self, name: &HeaderName) -> bool {
        match self.overrides.iter().find(|(other, _)| other == name) {
            Some((_, is_kept)) => *is_kept,
            None if *name == CONTENT_TYPE || *name == LOCATION => true,
            None => {
                let name = name.as_str();
                !is_framing(name) && !is_per_request(name)
            }
        }
    }

    pub(super) fn apply<'a>(
        &'a self,
        fields: &'a HeaderMap,
    ) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> {
        let has_options = fields.keys().any(|name| *name == CONNECTION);
        fields.iter().filter(move |(name, _)| {
            self.keeps(name) && !(has_options && is_connection_option(fields, name))
        })
    }
}

/// `Trailer` is not among these: hyper sends only the trailers that it names.
pub(crate) fn is_framing(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "content-length"
            | "keep-alive"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

fn is_per_request(name: &str) -> bool {
    let unprefixed = name.strip_prefix("x-").unwrap_or(name);
    matches!(
        unprefixed,
        "date"
            | "set-cookie"
            | "proxy-authenticate"
            | "proxy-authentication-info"
            | "request-id"
            | "correlation-id"
            | "amzn-requestid"
            | "amzn-trace-id"
            | "cloud-trace-context"
            | "trace-id"
            | "traceparent"
            | "traceresponse"
            | "tracestate"
            | "server-timing"
            | "b3"
    ) || unprefixed.starts_with("b3-")
        || unprefixed.starts_with("ratelimit")
        || unprefixed.starts_with("rate-limit")
}

fn is_connection_option(fields: &HeaderMap, name: &HeaderName) -> bool {
    let mut options = fields
        .get_all(CONNECTION)
        .into_iter()
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    options.any(|option| option.trim_ascii().eq_ignore_ascii_case(name.as_ref()))
}
