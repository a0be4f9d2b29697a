//! A request, as far as the engine needs to know it.

use std::{hash::BuildHasher, num::NonZeroU64, sync::LazyLock};

use foldhash::fast::RandomState;

use crate::format::{Fingerprint, Label, RecordId};

pub(crate) struct Identity {
    pub(crate) workspace: WorkspaceTag,
    /// Whose share of the store it takes: the workspace's, or that of one of its tenants.
    pub(crate) tenant: WorkspaceTag,
    pub(crate) id: RecordId,
    /// The id that format version 1 may have given this request, if that is another.
    pub(crate) former_id: Option<Box<RecordId>>,
    pub(crate) fingerprint: Fingerprint,
    /// Whether it is known to come from a handler of this engine, which a drain waits for.
    pub(crate) is_sub_request: bool,
    /// Only if the record is to be tracked.
    pub(crate) label: Option<Box<Label>>,
}

impl Identity {
    pub(crate) fn new(workspace: WorkspaceTag, id: RecordId, fingerprint: Fingerprint) -> Self {
        Self {
            workspace,
            tenant: workspace,
            id,
            former_id: None,
            fingerprint,
            is_sub_request: false,
            label: None,
        }
    }
}

/// Tells workspaces apart within this process. It is never stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct WorkspaceTag(NonZeroU64);

impl WorkspaceTag {
    /// For a service with one workspace, which need leave nothing to others.
    pub(crate) const SINGLE: Self = Self(NonZeroU64::MIN);

    /// Its place in a table of this size.
    pub(crate) fn index(self, len: usize) -> usize {
        (self.0.get() >> 16) as usize % len
    }

    pub(crate) fn of(workspace: &[u8]) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        Self(NonZeroU64::MIN.saturating_add(HASHER.hash_one(workspace) | 1))
    }
}
