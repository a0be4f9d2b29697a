//! The encoding of a stored response, as laid out in `docs/format.md`.

use std::fmt;

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::varint;
use crate::body::Chunks;

const VERSION: u8 = 1;

const SUCCESS: u8 = 0;
const FAILURE: u8 = 1;
const NOT_STORED: u8 = 2;
const FAILED: u8 = 3;

const END_OF_FIELDS: u8 = 0;
const LITERAL_NAME: u8 = 1;
const FIRST_COMMON_NAME: u8 = 2;

/// Names stored as one byte. The order is part of the format.
static COMMON_NAMES: [HeaderName; 8] = [
    header::CONTENT_TYPE,
    header::LOCATION,
    header::ETAG,
    header::CACHE_CONTROL,
    header::VARY,
    header::LAST_MODIFIED,
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
];

/// The end of a finished run, in one buffer that a store keeps unchanged.
///
/// It holds the response, or else a marker that says why there is none to replay.
#[derive(Clone)]
pub struct StoredResponse(Buffer);

#[derive(Clone)]
enum Buffer {
    /// Making `Bytes` of it would cost an allocation, and stores copy a small response anyway.
    Small(Vec<u8>),
    Shared(Bytes),
}

#[derive(Debug, PartialEq)]
pub(crate) enum Decoded {
    Response {
        status: StatusCode,
        is_failure: bool,
        headers: HeaderMap,
        trailers: Option<Box<HeaderMap>>,
        body: Bytes,
    },
    NotStored {
        status: StatusCode,
        location: Option<HeaderValue>,
    },
    Failed,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum MalformedRecord {
    #[error("the record has format version {0}, and this release reads version {VERSION}")]
    Version(u8),
    #[error("the record is cut short or damaged")]
    Damaged,
}

type Field<'a> = (&'a HeaderName, &'a HeaderValue);

impl StoredResponse {
    /// Up to this size a response is copied rather than shared.
    pub(crate) const SMALL: usize = 4096;

    /// The largest body that is recorded, unless a builder says otherwise.
    pub(crate) const DEFAULT_LIMIT: usize = 16 << 20;

    /// Wraps bytes that a store has read back.
    pub fn from_bytes(bytes: impl Into<Bytes>) -> Self {
        Self(Buffer::Shared(bytes.into()))
    }

    /// The bytes for a store to keep.
    pub fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Buffer::Small(bytes) => bytes,
            Buffer::Shared(bytes) => bytes,
        }
    }

    /// The status that the run answered with. `None` if the record only marks a failure, is
    /// encrypted, or cannot be read.
    pub fn status(&self) -> Option<StatusCode> {
        match self.clone().decode().ok()? {
            Decoded::Response { status, .. } | Decoded::NotStored { status, .. } => Some(status),
            Decoded::Failed => None,
        }
    }

    pub(crate) fn encode<'a>(
        status: StatusCode,
        is_failure: bool,
        headers: impl Iterator<Item = Field<'a>>,
        trailers: impl Iterator<Item = Field<'a>>,
        body: &Chunks,
    ) -> Self {
        const ROOM_FOR_FIELDS: usize = 256;
        let kind = if is_failure { FAILURE } else { SUCCESS };
        let mut out = start(kind, status, ROOM_FOR_FIELDS + body.len());
        write_fields(&mut out, headers);
        write_fields(&mut out, trailers);
        varint::write(body.len(), |byte| out.push(byte));
        out.reserve_exact(body.len());
        body.iter().for_each(|chunk| out.extend_from_slice(chunk));
        if out.len() <= Self::SMALL {
            return Self(Buffer::Small(out));
        }
        // The memory store keeps this very buffer, and large fields may have doubled it.
        if out.capacity() - out.len() > ROOM_FOR_FIELDS {
            out.shrink_to_fit();
        }
        Self::from_bytes(out)
    }

    pub(crate) fn not_stored(status: StatusCode, location: Option<&HeaderValue>) -> Self {
        let mut out = start(NOT_STORED, status, 8);
        write_fields(&mut out, location.map(|value| (&header::LOCATION, value)).into_iter());
        Self(Buffer::Small(out))
    }

    pub(crate) fn failed() -> Self {
        Self::from_bytes(Bytes::from_static(&[VERSION, FAILED]))
    }

    /// Whether it says no more than that the key is used up, and with which status.
    pub(crate) fn is_bare_marker(&self) -> bool {
        matches!(self.as_bytes(), [VERSION, FAILED] | [VERSION, NOT_STORED, _, _, END_OF_FIELDS])
    }

    /// The smaller record to try when the store has no room for this one.
    pub(crate) fn shrink(&self) -> Option<Self> {
        let smaller = match self.clone().decode().ok()? {
            Decoded::Response { is_failure: true, .. } => Self::failed(),
            Decoded::Response { status, headers, .. } => {
                Self::not_stored(status, headers.get(header::LOCATION))
            }
            Decoded::NotStored { status, location: Some(_) } => Self::not_stored(status, None),
            Decoded::NotStored { .. } | Decoded::Failed => return None,
        };
        Some(smaller)
    }

    pub(crate) fn decode(self) -> Result<Decoded, MalformedRecord> {
        let whole = match self.0 {
            Buffer::Small(bytes) => bytes.into(),
            Buffer::Shared(bytes) => bytes,
        };
        match whole.first() {
            Some(&VERSION) => read_record(whole).ok_or(MalformedRecord::Damaged),
            Some(&version) => Err(MalformedRecord::Version(version)),
            None => Err(MalformedRecord::Damaged),
        }
    }
}

impl PartialEq for StoredResponse {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl Eq for StoredResponse {}

impl fmt::Debug for StoredResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredResponse")
            .field("status", &self.status())
            .field("len", &self.as_bytes().len())
            .finish()
    }
}

fn start(kind: u8, status: StatusCode, capacity: usize) -> Vec<u8> {
    let [high, low] = status.as_u16().to_be_bytes();
    let mut out = Vec::with_capacity(capacity);
    out.extend_from_slice(&[VERSION, kind, high, low]);
    out
}

fn write_fields<'a>(out: &mut Vec<u8>, fields: impl Iterator<Item = Field<'a>>) {
    fields.for_each(|(name, value)| {
        if let Some(index) = COMMON_NAMES.iter().position(|common| common == name) {
            out.push(FIRST_COMMON_NAME + index as u8);
        } else {
            out.push(LITERAL_NAME);
            varint::write(name.as_str().len(), |byte| out.push(byte));
            out.extend_from_slice(name.as_ref());
        }
        varint::write(value.len() << 1 | usize::from(value.is_sensitive()), |byte| out.push(byte));
        out.extend_from_slice(value.as_bytes());
    });
    out.push(END_OF_FIELDS);
}

fn read_record(mut whole: Bytes) -> Option<Decoded> {
    let mut input = whole.get(1..)?;
    let kind = input.try_get_u8().ok()?;
    if kind == FAILED {
        return input.is_empty().then_some(Decoded::Failed);
    }
    let status = StatusCode::from_u16(input.try_get_u16().ok()?).ok()?;
    let mut headers = read_fields(&whole, &mut input)?;
    match kind {
        NOT_STORED if input.is_empty() => {
            Some(Decoded::NotStored { status, location: headers.remove(header::LOCATION) })
        }
        SUCCESS | FAILURE => {
            let trailers = match input.strip_prefix(&[END_OF_FIELDS]) {
                Some(rest) => {
                    input = rest;
                    None
                }
                None => Some(Box::new(read_fields(&whole, &mut input)?)),
            };
            let len = varint::read(&mut input).filter(|len| *len == input.len())?;
            whole.advance(whole.len() - len);
            Some(Decoded::Response {
                status,
                is_failure: kind == FAILURE,
                headers,
                trailers,
                body: whole,
            })
        }
        _ => None,
    }
}

/// `input` is the unread end of `whole`, whose buffer the values share.
fn read_fields(whole: &Bytes, input: &mut &[u8]) -> Option<HeaderMap> {
    let mut fields = HeaderMap::new();
    loop {
        let name = match input.try_get_u8().ok()? {
            END_OF_FIELDS => return Some(fields),
            LITERAL_NAME => {
                let len = varint::read(input)?;
                // `from_lowercase` accepts all that a `HeaderName` can hold; `from_bytes` does not.
                HeaderName::from_lowercase(input.split_off(..len)?).ok()?
            }
            code => COMMON_NAMES.get(usize::from(code - FIRST_COMMON_NAME))?.clone(),
        };
        let len_and_flag = varint::read(input)?;
        let value = whole.slice_ref(input.split_off(..len_and_flag >> 1)?);
        let mut value = HeaderValue::from_maybe_shared(value).ok()?;
        value.set_sensitive(len_and_flag & 1 == 1);
        fields.try_append(name, value).ok()?;
    }
}

/// What is kept of a response that cannot be: enough to use up its key. Every run has one ready,
/// and few are written, so it is not encoded until then.
pub(crate) struct Marker {
    pub(crate) status: StatusCode,
    pub(crate) location: Option<HeaderValue>,
}

impl Marker {
    pub(crate) fn encode(&self) -> StoredResponse {
        StoredResponse::not_stored(self.status, self.location.as_ref())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn fields() -> impl Strategy<Value = HeaderMap> {
        let name = prop_oneof![
            prop::sample::select(&COMMON_NAMES[..]),
            "[a-z0-9!#$%&'*+.^_`|~-]{1,140}".prop_map(|name| name.parse().unwrap()),
        ];
        let byte = prop_oneof![Just(b'\t'), 0x20..0x7f_u8, 0x80..=0xff_u8];
        let value =
            (prop::collection::vec(byte, 0..80), any::<bool>()).prop_map(|(bytes, flag)| {
                let mut value = HeaderValue::from_bytes(&bytes).unwrap();
                value.set_sensitive(flag);
                value
            });
        prop::collection::vec((name, value), 0..5).prop_map(HeaderMap::from_iter)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_response_survives_whole_and_no_part_of_it_reads(
            status in 100..1000_u16,
            is_failure in any::<bool>(),
            headers in fields(),
            trailers in fields(),
            body in prop::collection::vec(any::<u8>(), 0..300),
            cut in any::<prop::sample::Index>(),
        ) {
            let (status, body) = (StatusCode::from_u16(status).unwrap(), Bytes::from(body));
            let stored = StoredResponse::encode(
                status, is_failure, headers.iter(), trailers.iter(), &body.clone().into(),
            );
            let part = StoredResponse::from_bytes(stored.as_bytes()[..cut.index(stored.as_bytes().len())].to_vec());
            prop_assert_eq!(part.decode(), Err(MalformedRecord::Damaged));

            let decoded = stored.decode().unwrap();
            if let Decoded::Response { headers: read, .. } = &decoded {
                prop_assert!(read.values().map(HeaderValue::is_sensitive)
                    .eq(headers.values().map(HeaderValue::is_sensitive)));
            }
            let trailers = (!trailers.is_empty()).then(|| Box::new(trailers));
            prop_assert_eq!(decoded, Decoded::Response { status, is_failure, headers, trailers, body });
        }
    }

    #[test]
    fn a_later_version_is_named() {
        let error = StoredResponse::from_bytes(vec![2, 0]).decode().unwrap_err();
        assert_eq!(error, MalformedRecord::Version(2));
    }

    #[test]
    fn shrinking_gives_up_the_body_and_then_the_location() {
        let (status, location) = (StatusCode::CREATED, HeaderValue::from_static("/a"));
        let headers = [(&header::LOCATION, &location)].into_iter();
        let whole =
            StoredResponse::encode(status, false, headers, [].into_iter(), &Chunks::default());
        let steps: Vec<_> = std::iter::successors(whole.shrink(), StoredResponse::shrink).collect();
        assert_eq!(
            steps,
            [
                StoredResponse::not_stored(status, Some(&location)),
                StoredResponse::not_stored(status, None)
            ]
        );
    }
}
