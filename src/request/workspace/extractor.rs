use std::{any::type_name, borrow::Cow, sync::Arc};

use axum::{body::to_bytes, extract::FromRequestParts, response::IntoResponse};
use bytes::Bytes;
use http::{Response, request::Parts};

use super::sources::{Find, Workspace};

/// Far above any rejection's size.
const MAX_REJECTION_BYTES: usize = 16 << 20;

/// An id that [`Workspace::extractor`] takes: an integer, a string or a `Uuid`.
///
/// The workspace is the id's text, so `42` and `"42"` are the same one, and an operator can type it.
pub trait WorkspaceId: sealed::Sealed {}

mod sealed {
    /// Any type's text could change between builds, which would make every live key new.
    #[allow(unreachable_pub, reason = "a bound of a public trait")]
    pub trait Sealed {
        fn to_name(&self) -> Vec<u8>;
    }
}

macro_rules! ids {
    ($($id:ty),+) => {$(
        impl sealed::Sealed for $id {
            fn to_name(&self) -> Vec<u8> {
                self.to_string().into()
            }
        }

        impl WorkspaceId for $id {}
    )+};
}

ids!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);
ids!(&str, String, Box<str>, Arc<str>, Cow<'_, str>, uuid::Uuid);

impl Workspace {
    /// The id that your own authentication extractor yields. `state` is what the extractor needs:
    /// your router's state, or `()`.
    ///
    /// The extractor runs before the body is read, for replays too. If it rejects the request, that
    /// is the answer. So a refreshed token finds its record, and a revoked one gets no replay. A
    /// handler that takes the same extractor runs it a second time.
    ///
    /// ```
    /// use axum::{extract::FromRequestParts, http::{StatusCode, request::Parts}};
    /// use tower_idempotency::{IdempotencyLayer, MemoryStore, Workspace};
    ///
    /// # #[derive(Clone)] struct AppState;
    /// # impl AppState { async fn user_of(&self, _: &Parts) -> Option<u64> { None } }
    /// struct AuthUser {
    ///     id: u64,
    /// }
    ///
    /// impl FromRequestParts<AppState> for AuthUser {
    ///     type Rejection = StatusCode;
    ///
    ///     async fn from_request_parts(head: &mut Parts, state: &AppState) -> Result<Self, StatusCode> {
    ///         state.user_of(head).await.map(|id| Self { id }).ok_or(StatusCode::UNAUTHORIZED)
    ///     }
    /// }
    ///
    /// # let state = AppState;
    /// let workspace = Workspace::extractor(state, |user: AuthUser| user.id);
    /// let layer = IdempotencyLayer::new(MemoryStore::new(), workspace);
    /// ```
    pub fn extractor<S, E, T, F>(state: S, id: F) -> Self
    where
        S: Send + Sync + 'static,
        E: FromRequestParts<S> + 'static,
        F: Fn(E) -> T + Send + Sync + 'static,
        T: WorkspaceId,
    {
        let shared = Arc::new((state, id));
        let find = Find::Extractor(Arc::new(move |head: &mut Parts| {
            let shared = shared.clone();
            Box::pin(async move {
                let (state, id) = &*shared;
                let rejection = match E::from_request_parts(head, state).await {
                    Ok(extracted) => return Ok(id(extracted).to_name().into()),
                    Err(rejection) => rejection.into_response(),
                };
                let (mut head, body) = rejection.into_parts();
                let body = to_bytes(body, MAX_REJECTION_BYTES).await.unwrap_or_else(|_| {
                    head.headers.remove(http::header::CONTENT_LENGTH);
                    Bytes::new()
                });
                Err(Box::new(Response::from_parts(head, body)))
            })
        }));
        Self::with(format!("the extractor `{}`", type_name::<E>()), find)
    }
}
