use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use http::{HeaderMap, Method, request::Parts};
use http_body::Body;

use super::{
    body::RequestBody,
    content_type::ContentType,
    endpoint::{self, HeadFn},
    error::{RequestError, Unidentified},
    key::Key,
    key_rules::KeyRules,
    payload::Payload,
    upload::{self, Upload},
    workspace::{Found, Workspace},
};
use crate::{
    body::Chunks,
    box_error::BoxError,
    engine::{Attempt, Identity, Provenance, Quota, WorkspaceTag},
    format::{Digest, Fingerprint, Label, RecordId},
};

/// Decides which requests are covered, and which record each one belongs to.
pub(crate) struct Reader {
    pub(crate) methods: Vec<Method>,
    pub(crate) predicate: Option<HeadFn<bool>>,
    pub(crate) keys: KeyRules,
    pub(crate) workspace: Workspace,
    pub(crate) path: Option<HeadFn<String>>,
    pub(crate) payload: Payload,
    pub(crate) id_scope: IdScope,
    pub(crate) makes_labels: bool,
    pub(crate) max_bytes: usize,
}

/// How much of the fingerprint goes into the id.
#[derive(Clone, Copy)]
pub(crate) enum IdScope {
    Key,
    Endpoint,
    Request,
}

impl Reader {
    pub(crate) fn covers(&self, head: &Parts) -> bool {
        self.predicate.as_ref().is_none_or(|predicate| predicate(head))
    }

    /// The key of a request that the predicate [covers](Self::covers), or `None` for one that
    /// passes through anyway.
    pub(crate) fn key(
        &self,
        method: &Method,
        headers: &HeaderMap,
    ) -> Option<Result<Key, RequestError>> {
        if self.methods.contains(method) { self.keys.in_head(headers) } else { None }
    }

    /// Whether a request carries the key that `attempt` was made for. Where keys are in the body,
    /// the endpoint has to tell.
    pub(crate) fn has_key_of(&self, attempt: &Attempt, head: &Parts) -> bool {
        if self.keys.from_request.is_some() {
            return self.has_endpoint_of(attempt, head);
        }
        matches!(self.key(&head.method, &head.headers), Some(Ok(key)) if key.as_bytes() == attempt.key())
    }

    /// Whether a request is the one that `attempt` was made for, as far as its head shows at once.
    pub(crate) fn is_request_of(&self, attempt: &Attempt, head: &Parts) -> bool {
        let has_workspace = |workspace: Found| {
            let (claim, key) = (attempt.claim(), self.key(&head.method, &head.headers));
            let joined = key.and_then(|key| key.ok()?.joined);
            let mut keys =
                [attempt.key()].into_iter().chain(joined.as_ref().map(|joined| &joined[..]));
            keys.any(|key| self.id(&workspace, key, claim.fingerprint()) == *claim.id())
        };
        self.has_key_of(attempt, head)
            && self.has_endpoint_of(attempt, head)
            && (self.workspace.is_extracted() || self.workspace.find(head).is_ok_and(has_workspace))
    }

    fn has_endpoint_of(&self, attempt: &Attempt, head: &Parts) -> bool {
        attempt.provenance() == Provenance::Original
            || endpoint::digest(head, self.path.as_ref(), ContentType::of(&head.headers))
                == attempt.claim().fingerprint().endpoint()
    }

    /// Identifies the request, and fills in a pending key. The body comes back in any case.
    pub(crate) async fn read<B: Body<Error: Into<BoxError>>>(
        &self,
        key: &mut Key,
        head: &mut Parts,
        body: B,
        memory: &Arc<Quota>,
    ) -> (Result<Identity, Unidentified>, RequestBody<B>) {
        let workspace = match self.workspace.is_extracted() {
            true => self.workspace.of(head).await,
            false => self.workspace.find(head).map_err(Into::into),
        };
        // A request that may yet turn out to have no key needs no workspace so far.
        let may_be_keyless = self.keys.from_request.is_some() && !self.keys.is_required;
        let content_type = ContentType::of(&head.headers);
        let mut hasher = self.payload.hasher(content_type);
        let identify = |workspace: &Found, key: &Key, hasher: &mut _, body: &mut _| {
            self.identify(
                workspace,
                key,
                head,
                content_type,
                self.payload.finish(hasher, head, body),
            )
        };
        if self.payload.is_unread() || (workspace.is_err() && !may_be_keyless) {
            let identity =
                workspace.map(|it| identify(&it, key, &mut hasher, &mut Chunks::default()));
            return (identity, RequestBody::new(body));
        }

        let memory = memory
            .allowance(workspace.as_ref().map_or_else(|_| WorkspaceTag::of(&[]), |it| it.tag));
        let hash = |chunk: &Bytes| hasher.update(chunk);
        let upload = upload::read(&head.headers, pin!(body), self.max_bytes, memory, hash).await;
        let Upload { mut chunks, trailers, reservation } = match upload {
            Ok(upload) => upload,
            Err(error) => return (Err(error.into()), RequestBody::default()),
        };
        let identity = match (self.fill_in(key, head, &mut chunks), workspace) {
            (Ok(()), Ok(ref it)) => Ok(identify(it, key, &mut hasher, &mut chunks)),
            (Err(why), _) | (_, Err(why)) => Err(why),
        };
        (identity, RequestBody::buffered(chunks, trailers, reservation))
    }

    fn fill_in(&self, key: &mut Key, head: &Parts, body: &mut Chunks) -> Result<(), Unidentified> {
        if let Some(find) = &self.keys.from_request {
            let found = self.keys.in_body(find, head, body.make_contiguous());
            *key = found?.ok_or(Unidentified::Keyless)?;
        }
        Ok(())
    }

    fn identify(
        &self,
        workspace: &Found,
        key: &Key,
        head: &Parts,
        content_type: ContentType<'_>,
        payload: Digest,
    ) -> Identity {
        let fingerprint =
            Fingerprint::new(endpoint::digest(head, self.path.as_ref(), content_type), payload);
        Identity {
            workspace: workspace.tag,
            tenant: workspace.tenant(),
            id: self.id(workspace, key.as_bytes(), &fingerprint),
            former_id: key
                .joined
                .as_ref()
                .map(|joined| Box::new(self.id(workspace, joined, &fingerprint))),
            fingerprint,
            is_sub_request: false,
            label: self.makes_labels.then(|| {
                let operation = endpoint::operation(head, self.path.as_ref());
                Box::new(Label::new(
                    self.workspace.shown(workspace, head),
                    key.as_bytes(),
                    &operation,
                ))
            }),
        }
    }

    fn id(&self, workspace: &Found, key: &[u8], fingerprint: &Fingerprint) -> RecordId {
        let id = RecordId::new(&workspace.name, key);
        match self.id_scope {
            IdScope::Key => id,
            IdScope::Endpoint => id.widen(fingerprint.endpoint()),
            IdScope::Request => id.widen(fingerprint.as_bytes()),
        }
    }
}
