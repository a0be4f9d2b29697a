use std::{borrow::Cow, cell::RefCell, sync::Arc};

use http::{Extensions, Request, Uri, request::Parts};

use super::content_type::ContentType;
use crate::format::{Digest, Domain, Hasher};

pub(crate) type HeadFn<T> = Arc<dyn Fn(&Parts) -> T + Send + Sync>;

thread_local! {
    /// Most keyed requests go to a few endpoints, and comparing is cheaper than hashing. No method
    /// is empty, so the first value matches nothing.
    static LATEST: RefCell<([Vec<u8>; 3], Digest)> = RefCell::default();
}

/// Hashes the method, the path and query as the client sent them, and the media type.
pub(super) fn digest(
    head: &Parts,
    path: Option<&HeadFn<String>>,
    content_type: ContentType<'_>,
) -> Digest {
    let path = path.map_or_else(|| path_as_sent(head), |path| path(head).into());
    let parts = [head.method.as_str().as_bytes(), path.as_bytes(), content_type.media_type];
    let remembered = LATEST.try_with(|latest| {
        let (latest_parts, digest) = &mut *latest.borrow_mut();
        if *latest_parts != parts {
            for (latest, part) in latest_parts.iter_mut().zip(parts) {
                part.clone_into(latest);
            }
            *digest = hash(parts);
        }
        *digest
    });
    remembered.unwrap_or_else(|_| hash(parts))
}

fn hash([method, path, media_type]: [&[u8]; 3]) -> Digest {
    let mut hasher = Hasher::new(Domain::Endpoint);
    hasher.field(method).field(path);
    // Without an early exit, this is checked many bytes at a time.
    if media_type.iter().fold(false, |any, byte| any | byte.is_ascii_uppercase()) {
        hasher.raw(&media_type.to_ascii_lowercase()).finish()
    } else {
        hasher.raw(media_type).finish()
    }
}

fn path_as_sent(head: &Parts) -> Cow<'_, str> {
    match uri_as_sent(&head.uri, &head.extensions) {
        Ok(uri) => path_and_query(uri).into(),
        Err(parent) => format!("{} {}", path_and_query(parent), path_and_query(&head.uri)).into(),
    }
}

/// `Router::nest` strips its prefix from the URI, and two mounts must not share an endpoint. The
/// error is the parent's URI, which a sub-request has if it copied the parent's extensions.
#[cfg_attr(not(feature = "axum"), expect(unused_variables))]
fn uri_as_sent<'a>(seen: &'a Uri, extensions: &'a Extensions) -> Result<&'a Uri, &'a Uri> {
    #[cfg(feature = "axum")]
    if let Some(axum::extract::OriginalUri(original)) = extensions.get() {
        let rest = path_and_query(seen);
        if std::ptr::eq(path_and_query(original), rest) {
            return Ok(original);
        }
        // A mount's own root is seen as `/`.
        let rest = if seen.path() == "/" { rest.trim_start_matches('/') } else { rest };
        return if path_and_query(original).ends_with(rest) { Ok(original) } else { Err(original) };
    }
    Ok(seen)
}

/// The method, and the path without its query.
pub(super) fn operation(head: &Parts, path: Option<&HeadFn<String>>) -> String {
    let describe =
        |path: &str| format!("{} {}", head.method, path.split('?').next().unwrap_or_default());
    match path {
        Some(path) => describe(&path(head)),
        None => find_by_path(&head.uri, &head.extensions, |path| Some(describe(path)))
            .unwrap_or_default(),
    }
}

/// Gives `find` each path that a route's pattern may have been written for, until it finds one.
///
/// Middleware under `Router::nest` may have rewritten the URI, which then has neither the prefix nor
/// the form in which it was sent.
pub(crate) fn find_by_path<T>(
    uri: &Uri,
    extensions: &Extensions,
    find: impl Fn(&str) -> Option<T>,
) -> Option<T> {
    let seen = uri.path();
    let sent = match uri_as_sent(uri, extensions) {
        // A mount's root is seen as `/` with and without a final slash.
        Ok(sent) if seen == "/" => {
            return find(sent.path()).or_else(|| find(sent.path().strip_suffix('/')?));
        }
        Ok(sent) => return find(sent.path()),
        Err(sent) => sent.path(),
    };
    let (bare, rest) = (sent.trim_end_matches('/'), seen.trim_end_matches('/'));
    let mount = mount(extensions);
    // Otherwise it may be a parent's, whose route is not this request's.
    let is_tidied = bare.ends_with(rest) && (mount.is_some() || bare == rest);
    (is_tidied.then(|| find(sent).or_else(|| find(bare))).flatten())
        .or_else(|| find(&format!("{}{seen}", mount?.trim_end_matches('/'))))
        .or_else(|| find(seen))
}

/// The prefix that `Router::nest` has stripped, as a pattern.
#[cfg_attr(not(feature = "axum"), expect(unused_variables))]
fn mount(extensions: &Extensions) -> Option<&str> {
    #[cfg(feature = "axum")]
    return extensions.get().map(axum::extract::NestedPath::as_str);
    #[cfg(not(feature = "axum"))]
    None
}

/// For the application's callbacks, where taking the request apart would slow the usual case.
#[cold]
pub(crate) fn copy_of_head<B>(request: &Request<B>) -> Parts {
    let (mut head, ()) = Request::new(()).into_parts();
    (head.method, head.uri) = (request.method().clone(), request.uri().clone());
    (head.version, head.headers) = (request.version(), request.headers().clone());
    head.extensions = request.extensions().clone();
    head
}

fn path_and_query(uri: &Uri) -> &str {
    uri.path_and_query().map_or("", |path| path.as_str())
}
