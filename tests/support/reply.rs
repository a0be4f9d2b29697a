use std::fmt::Debug;

use bytes::Bytes;
use http::{Extensions, HeaderMap, Response, StatusCode};
use http_body_util::BodyExt;

/// A response read to its end.
#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) extensions: Extensions,
    pub(crate) body: Bytes,
    pub(crate) trailers: Option<HeaderMap>,
}

impl Reply {
    pub(crate) async fn read(response: Response<impl http_body::Body<Error: Debug>>) -> Self {
        Self::try_read(response).await.unwrap()
    }

    pub(crate) async fn try_read<B: http_body::Body>(
        response: Response<B>,
    ) -> Result<Self, B::Error> {
        let (head, body) = response.into_parts();
        let body = body.collect().await?;
        Ok(Self {
            status: head.status,
            headers: head.headers,
            extensions: head.extensions,
            trailers: body.trailers().cloned(),
            body: body.to_bytes(),
        })
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub(crate) fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    pub(crate) fn is_replay(&self) -> bool {
        self.header("idempotent-replayed") == Some("true")
    }

    pub(crate) fn should_retry(&self) -> bool {
        self.header("x-should-retry") == Some("true")
    }

    /// What a test compares: `200 run 1`, `200 run 1 (replay)` or `409 in_flight`.
    pub(crate) fn summary(&self) -> String {
        let status = self.status.as_u16();
        if self.header("content-type") == Some("application/problem+json") {
            return format!("{status} {}", self.json()["code"].as_str().unwrap());
        }
        format!("{status} {}{}", self.text(), if self.is_replay() { " (replay)" } else { "" })
    }

    #[track_caller]
    pub(crate) fn is(&self, summary: &str) -> &Self {
        assert_eq!(self.summary(), summary);
        self
    }

    #[track_caller]
    pub(crate) fn says(&self, words: &str) -> &Self {
        assert!(self.text().contains(words), "{:?} lacks {words:?}", self.text());
        self
    }
}
