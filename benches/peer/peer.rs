use axum::Router;
use idempotent::{memory::MemoryStore, middleware::IdempotencyLayer};

use crate::workload::{TENANT, routes};

/// `idempotent` with its defaults and, like ours, a workspace from a header. Needs a runtime.
pub(crate) fn router() -> Router {
    let layer = IdempotencyLayer::new(MemoryStore::builder().try_build().unwrap())
        .scope(|head| Some(head.headers.get(TENANT)?.to_str().ok()?.to_owned()));
    routes().layer(layer).with_state(())
}
