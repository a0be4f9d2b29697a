use std::{any::type_name, borrow::Cow, fmt, sync::Arc};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{
    HeaderMap, HeaderName, Response,
    header::{AUTHORIZATION, COOKIE},
    request::Parts,
};
use smallvec::SmallVec;

use super::narrowing::Narrowing;
use crate::{
    engine::WorkspaceTag,
    format::{Domain, Hasher},
    header::KEY_HEADERS,
    request::error::{RequestError, Unidentified},
};

const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");

/// Says whose key a request carries. Keys in different workspaces never meet.
///
/// There is no default, because one key space for everybody hands one customer's response to
/// another. A keyed request whose workspace is absent or empty is refused with
/// `workspace_missing`.
///
/// Whoever shares a workspace can replay its responses, given the key and the same request.
/// Changing what a workspace is made of makes every live key new.
#[derive(Clone)]
pub struct Workspace {
    source: Cow<'static, str>,
    find: Find,
    narrowings: Vec<Narrowing>,
    is_credential: bool,
}

#[derive(Clone)]
pub(super) enum Find {
    Fixed(Name),
    /// In what the caller sent.
    Head(FindFn),
    /// In what the server's own middleware made of that.
    Extension(FindFn),
    #[cfg_attr(not(feature = "axum"), expect(dead_code))]
    Extractor(Arc<ExtractFn>),
}

/// A digest or a short id needs no allocation.
type Name = SmallVec<[u8; 16]>;
type FindFn = Arc<dyn Fn(&Parts) -> Option<Name> + Send + Sync>;
type ExtractFn = dyn for<'a> Fn(&'a mut Parts) -> BoxFuture<'a, Result<Name, Box<Response<Bytes>>>>
    + Send
    + Sync;

/// A request's workspace.
pub(crate) struct Found {
    pub(crate) name: Name,
    /// The name before it was narrowed, if it was.
    whole: Option<Box<Name>>,
    /// Taken before any narrowing, which is the caller's to choose.
    pub(crate) tag: WorkspaceTag,
}

impl Found {
    /// Unlike `tag`, it tells apart the tenants of `per_header` and `per_host`.
    pub(crate) fn tenant(&self) -> WorkspaceTag {
        self.whole.as_ref().map_or(self.tag, |_| WorkspaceTag::of(&self.name))
    }
}

impl Workspace {
    /// The value of type `T` that your authentication put in the request's extensions. It
    /// survives token rotation. If you authenticate in an axum extractor, use `Workspace::extractor`.
    ///
    /// The bytes must be the same in every build and on every instance, which `Hash` does not
    /// promise. For a numeric id, see [`from_fn`](Self::from_fn).
    ///
    /// ```
    /// #[derive(Clone)]
    /// struct AccountId(String);
    ///
    /// impl AsRef<[u8]> for AccountId {
    ///     fn as_ref(&self) -> &[u8] {
    ///         self.0.as_bytes()
    ///     }
    /// }
    ///
    /// let workspace = tower_idempotency::Workspace::extension::<AccountId>();
    /// ```
    pub fn extension<T: AsRef<[u8]> + Send + Sync + 'static>() -> Self {
        let find = |head: &Parts| Some(Name::from_slice(head.extensions.get::<T>()?.as_ref()));
        Self::with(
            format!("the request extension `{}`", type_name::<T>()),
            Find::Extension(Arc::new(find)),
        )
    }

    /// What a closure makes of the request head. It returns an owned value, so clone a header.
    ///
    /// ```
    /// # #[derive(Clone)] struct User { id: u64 }
    /// let workspace = tower_idempotency::Workspace::from_fn(|head| {
    ///     Some(head.extensions.get::<User>()?.id.to_string())
    /// });
    /// ```
    pub fn from_fn<F, T>(find: F) -> Self
    where
        F: Fn(&Parts) -> Option<T> + Send + Sync + 'static,
        T: AsRef<[u8]>,
    {
        Self::new("the closure given to `Workspace::from_fn`", move |head| {
            Some(Name::from_slice(find(head)?.as_ref()))
        })
    }

    /// A header that a trusted gateway sets, replacing whatever the caller sent.
    ///
    /// A request with two different values is refused, since one of them may be the caller's.
    pub fn header(name: HeaderName) -> Self {
        Self::new(format!("the header `{name}`"), move |head| {
            let mut values =
                head.headers.iter().filter(|(other, _)| **other == name).map(|(_, value)| value);
            let first = values.next()?;
            values.all(|value| value == first).then(|| Name::from_slice(first.as_bytes()))
        })
    }

    /// The `Authorization` and `X-Api-Key` values.
    ///
    /// Only for static per-customer keys. A refreshed token or a request signature is another
    /// workspace, in which a retry runs again. If one credential serves several tenants, chosen by
    /// `Host` or a header, add [`per_host`](Self::per_host) or [`per_header`](Self::per_header).
    pub fn credentials() -> Self {
        let workspace = Self::new("the header `authorization` or `x-api-key`", |head| {
            let mut hasher = Hasher::new(Domain::Credentials);
            let mut is_present = false;
            for name in [AUTHORIZATION, X_API_KEY] {
                let values = head.headers.get_all(name);
                is_present |= values.iter().any(|value| !value.is_empty());
                hasher.values(values);
            }
            is_present.then(|| hasher.finish().into())
        });
        Self { is_credential: true, ..workspace }
    }

    /// One workspace for everybody. Only for a service whose callers may all see each other's
    /// responses.
    pub fn single() -> Self {
        Self::with("nothing", Find::Fixed(Name::new()))
    }

    /// One workspace for everybody, kept apart from others on the same store by its name: for a
    /// webhook's sender, say. Check who is calling outside the layer.
    ///
    /// It is the same workspace as an account whose id is `name`. An empty name is
    /// [`single`](Self::single).
    pub fn named(name: impl AsRef<[u8]>) -> Self {
        let name = Name::from(name.as_ref());
        Self::with("a fixed name", Find::Fixed(name))
    }

    /// Splits each workspace by the value of a header, for one credential that acts for several
    /// tenants. A request without the header stays in the workspace itself.
    ///
    /// ```
    /// # use {http::HeaderName, tower_idempotency::Workspace};
    /// let workspace = Workspace::credentials().per_header(HeaderName::from_static("stripe-account"));
    /// ```
    #[must_use]
    pub fn per_header(mut self, name: HeaderName) -> Self {
        self.narrowings.push(Narrowing::Header(name));
        self
    }

    /// Splits each workspace by the request's host, on HTTP/1.1 and HTTP/2 alike. Case, a last dot
    /// and the ports 80 and 443 do not count.
    #[must_use]
    pub fn per_host(mut self) -> Self {
        self.narrowings.push(Narrowing::Host);
        self
    }

    /// Says that the workspace's name is a secret, so that no [label](crate::admin::Label) holds it.
    ///
    /// The layer assumes so by itself for a name that it finds in a header such as `Authorization`,
    /// `Api-Key` or `X-Auth-Token`, or in one that is marked as sensitive. It cannot know a header with
    /// an innocent name, or a credential that you have decoded.
    #[must_use]
    pub fn secret(self) -> Self {
        Self { is_credential: true, ..self }
    }

    fn new(
        source: impl Into<Cow<'static, str>>,
        find: impl Fn(&Parts) -> Option<Name> + Send + Sync + 'static,
    ) -> Self {
        Self::with(source, Find::Head(Arc::new(find)))
    }

    pub(super) fn with(source: impl Into<Cow<'static, str>>, find: Find) -> Self {
        Self { source: source.into(), find, narrowings: Vec::new(), is_credential: false }
    }

    /// Whether it takes [`of`](Self::of) to find it.
    pub(crate) fn is_extracted(&self) -> bool {
        matches!(self.find, Find::Extractor(_))
    }

    pub(crate) fn find(&self, head: &Parts) -> Result<Found, RequestError> {
        match &self.find {
            Find::Fixed(name) => {
                let mut found =
                    Found { name: name.clone(), whole: None, tag: WorkspaceTag::SINGLE };
                self.narrow(&mut found, head);
                Ok(found)
            }
            Find::Head(find) | Find::Extension(find) => self.found(find(head), head),
            Find::Extractor(_) => self.found(None, head),
        }
    }

    /// As [`find`](Self::find), for any workspace.
    pub(crate) async fn of(&self, head: &mut Parts) -> Result<Found, Unidentified> {
        let Find::Extractor(extract) = &self.find else { return Ok(self.find(head)?) };
        Ok(self.found(Some(extract(head).await.map_err(Unidentified::Answered)?), head)?)
    }

    /// What a label may say of a workspace. It is empty if that would be a secret.
    pub(crate) fn shown<'a>(&self, found: &'a Found, head: &Parts) -> &'a [u8] {
        let name: &[u8] = found.whole.as_deref().unwrap_or(&found.name);
        let is_secret = self.is_credential
            || (!matches!(self.find, Find::Fixed(_)) && is_among_secrets(name, &head.headers));
        if is_secret { &[] } else { name }
    }

    fn found(&self, name: Option<Name>, head: &Parts) -> Result<Found, RequestError> {
        let name = name.filter(|name| !name.is_empty()).ok_or_else(|| self.missing(head))?;
        let mut found = Found { tag: WorkspaceTag::of(&name), name, whole: None };
        self.narrow(&mut found, head);
        Ok(found)
    }

    fn narrow(&self, found: &mut Found, head: &Parts) {
        for narrowing in &self.narrowings {
            if let Some(name) = narrowing.apply(&found.name, head) {
                let wider = std::mem::replace(&mut found.name, name.into());
                found.whole.get_or_insert_with(|| Box::new(wider));
            }
        }
    }

    #[cold]
    fn missing(&self, head: &Parts) -> RequestError {
        tracing::warn!(
            source = &*self.source,
            "a request has no workspace; the idempotency layer belongs inside \
             authentication (in axum, add it with an earlier `.layer` call)"
        );
        let has_credentials =
            [AUTHORIZATION, X_API_KEY].iter().any(|name| head.headers.contains_key(name));
        match self.find {
            Find::Extractor(_) => RequestError::WorkspaceMisconfigured,
            Find::Extension(_) if has_credentials => RequestError::WorkspaceMisconfigured,
            _ => RequestError::WorkspaceMissing,
        }
    }
}

/// A workspace's name may be a credential as it is, or its token.
fn is_among_secrets(name: &[u8], headers: &HeaderMap) -> bool {
    // Cookies also hold plain ids, which are shorter than any session's token.
    let may_be_session = name.len() >= 16;
    let is_edge = |byte: Option<&u8>| byte.is_none_or(|byte| b" ;=,\"".contains(byte));
    let has_name = |value: &[u8]| {
        (0..value.len()).any(|at| {
            let (before, rest) = value.split_at(at);
            is_edge(before.last()) && rest.strip_prefix(name).is_some_and(|it| is_edge(it.first()))
        })
    };
    headers.iter().any(|(header, value)| {
        let is_secret = match header == COOKIE {
            true => may_be_session,
            false => value.is_sensitive() || suggests_secret(header),
        };
        is_secret && has_name(value.as_bytes())
    })
}

fn suggests_secret(header: &HeaderName) -> bool {
    const HINTS: [&str; 9] = [
        "authorization",
        "credential",
        "jwt",
        "key",
        "pass",
        "secret",
        "session",
        "signature",
        "token",
    ];
    // `x-auth` holds a credential, but `x-auth-user` is what a gateway has made of one.
    let name = header.as_str();
    !KEY_HEADERS.contains(header)
        && (name.ends_with("auth") || HINTS.iter().any(|hint| name.contains(hint)))
}

impl fmt::Debug for Workspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Workspace")
            .field("source", &self.source)
            .field("narrowings", &self.narrowings)
            .finish()
    }
}
