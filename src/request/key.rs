use std::fmt;

use http::{HeaderMap, HeaderName, HeaderValue};
use sfv::{BareItem, Item, Parser};

use crate::engine::KeyBytes;

pub(crate) const MAX_CHARS: usize = 255;

/// The longest spelling of a key: four bytes for each character.
const MAX_BYTES: usize = 4 * MAX_CHARS;

/// A value is searched for repetitions only up to this length, which bounds the work.
const MAX_JOINED_BYTES: usize = 8 * MAX_BYTES;

/// An idempotency key, without quotes or escapes.
pub(crate) struct Key {
    pub(crate) bytes: KeyBytes,
    /// The whole value, if it repeats the key and could be a key itself.
    pub(super) joined: Option<Box<KeyBytes>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum KeySyntax {
    /// A value that is not exactly one Structured Field string is taken whole.
    Lenient,
    /// A value that opens a quote must be a string item, whose parameters are ignored.
    StructuredField,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum InvalidKey {
    #[error("The idempotency key is empty. Send 1 to {MAX_CHARS} characters, such as a UUID.")]
    Empty,
    #[error(
        "The idempotency key is too long. Send at most {MAX_CHARS} characters, such as a UUID."
    )]
    TooLong,
    #[error("The request has two different idempotency keys. Send one.")]
    Conflicting,
    #[error(
        "The idempotency key opens a quote but is not a Structured Field string. \
         Send printable ASCII between two quotes, or no quotes."
    )]
    BadString,
}

pub(super) fn find(
    headers: &HeaderMap,
    names: &[HeaderName],
    syntax: KeySyntax,
) -> Result<Option<Key>, InvalidKey> {
    let mut found: Option<Key> = None;
    // A request has few headers, and comparing their names is cheaper than hashing ours.
    for (name, value) in headers {
        if names.iter().any(|key_header| key_header == name) {
            let key = Key::parse(value, syntax)?;
            if found.as_ref().is_some_and(|found| found.bytes != key.bytes) {
                return Err(InvalidKey::Conflicting);
            }
            found = Some(key);
        }
    }
    Ok(found)
}

impl Key {
    fn parse(value: &HeaderValue, syntax: KeySyntax) -> Result<Self, InvalidKey> {
        // HTTP/1.1 parsers trim a value and HTTP/2 parsers do not.
        let text = value.as_bytes().trim_ascii();
        let whole = parse_one(text, syntax);
        match repeated(text) {
            None => Ok(Self { bytes: whole?, joined: None }),
            Some(one) => {
                Ok(Self { bytes: parse_one(one, syntax)?, joined: whole.ok().map(Box::new) })
            }
        }
    }

    /// Stands in until the key has been found in the body.
    pub(super) fn pending() -> Self {
        Self { bytes: KeyBytes::new(), joined: None }
    }

    /// A key that is not a header's value, and so has no syntax.
    pub(super) fn verbatim(text: &[u8]) -> Result<Self, InvalidKey> {
        Ok(Self { bytes: within_limits(text)?, joined: None })
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// The `K` of `K, K`, which is what proxies and clients make of a header that was set twice.
fn repeated(text: &[u8]) -> Option<&[u8]> {
    let repeats = |one: &&[u8]| {
        let mut rest = &text[one.len()..];
        while let Some(next) = rest.trim_ascii_start().strip_prefix(b",") {
            let Some(after) = next.trim_ascii_start().strip_prefix(*one) else { return false };
            rest = after;
        }
        rest.is_empty()
    };
    let first_half = text.get(..=text.len() / 2).filter(|_| text.len() <= MAX_JOINED_BYTES)?;
    let candidates = memchr::memchr_iter(b',', first_half).map(|comma| text[..comma].trim_ascii());
    // Only a lone quote can repeat within one quoted string, as in `" , "`.
    candidates.filter(|one| !matches!(one, [] | [b'"'])).find(repeats)
}

fn parse_one(text: &[u8], syntax: KeySyntax) -> Result<KeyBytes, InvalidKey> {
    if text.len() > MAX_BYTES {
        return Err(InvalidKey::TooLong);
    }
    let unquoted = if text.starts_with(b"\"") { unquote(text, syntax)? } else { None };
    within_limits(unquoted.as_ref().map_or(text, String::as_bytes))
}

fn within_limits(text: &[u8]) -> Result<KeyBytes, InvalidKey> {
    let fits = || str::from_utf8(text).is_ok_and(|text| text.chars().count() <= MAX_CHARS);
    if text.is_empty() {
        Err(InvalidKey::Empty)
    } else if text.len() > MAX_CHARS && !fits() {
        Err(InvalidKey::TooLong)
    } else {
        Ok(KeyBytes::from_slice(text))
    }
}

fn unquote(text: &[u8], syntax: KeySyntax) -> Result<Option<String>, InvalidKey> {
    let is_strict = matches!(syntax, KeySyntax::StructuredField);
    match Parser::new(text).parse() {
        Ok(Item { bare_item: BareItem::String(string), params })
            if is_strict || params.is_empty() =>
        {
            Ok(Some(string.into()))
        }
        _ if is_strict => Err(InvalidKey::BadString),
        _ => Ok(None),
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{KeySyntax::*, *};

    fn parse(text: impl AsRef<[u8]>, syntax: KeySyntax) -> Result<Vec<u8>, InvalidKey> {
        let value = HeaderValue::from_bytes(text.as_ref()).unwrap();
        Key::parse(&value, syntax).map(|key| key.as_bytes().to_vec())
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_bare_key_is_taken_whole(key in "[!#-~é😀]([ -~é😀]{0,253}[!-~])?") {
            for syntax in [Lenient, StructuredField] {
                prop_assert_eq!(parse(format!(" {key}\t"), syntax), Ok(key.clone().into()));
            }
        }

        #[test]
        fn a_quoted_key_is_its_content(key in "[ -~]{1,255}") {
            let quoted = format!("\"{}\"", key.replace('\\', "\\\\").replace('"', "\\\""));
            for syntax in [Lenient, StructuredField] {
                prop_assert_eq!(parse(&quoted, syntax), Ok(key.clone().into()));
            }
        }
    }

    #[test]
    fn length_counts_characters_or_else_bytes() {
        assert!(parse("😀".repeat(255), Lenient).is_ok());
        assert!(parse([0xff; 255], Lenient).is_ok());
        assert_eq!(parse("é".repeat(256), Lenient), Err(InvalidKey::TooLong));
        assert_eq!(parse([0xff; 256], Lenient), Err(InvalidKey::TooLong));
        assert_eq!(parse(format!("\"{}\"", "a".repeat(256)), Lenient), Err(InvalidKey::TooLong));
        for empty in ["", " ", "\"\""] {
            assert_eq!(parse(empty, Lenient), Err(InvalidKey::Empty));
        }
    }

    #[test]
    fn a_broken_string_is_taken_whole_or_refused() {
        for text in ["\"open", "\"a\"b", "\"a\\x\"", "\"é\"", "\"a\", \"b\""] {
            assert_eq!(parse(text, Lenient), Ok(text.into()));
            assert_eq!(parse(text, StructuredField), Err(InvalidKey::BadString));
        }
    }

    #[test]
    fn only_a_value_that_repeats_one_key_is_that_key() {
        let long = "k".repeat(255);
        for key in ["k", "a,b", "a, b", &long] {
            for joined in [format!("{key}, {key}"), format!("{key},{key} ,\t{key}")] {
                assert_eq!(parse(joined, Lenient), Ok(key.into()));
            }
            assert_eq!(parse(format!("\"{key}\", \"{key}\""), StructuredField), Ok(key.into()));
        }
        for text in ["a, b", "a, a, b", "a, ab", "a, aa", "a,", ",", ", ,", "a,,a"] {
            assert_eq!(parse(text, Lenient), Ok(text.into()));
        }
    }

    #[test]
    fn parameters_are_dropped_only_where_the_key_is_a_structured_field() {
        assert_eq!(parse("\"a\";v=1", Lenient), Ok("\"a\";v=1".into()));
        assert_eq!(parse("\"a\";v=1", StructuredField), Ok("a".into()));
    }
}
