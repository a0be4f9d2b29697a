//! A write that waits for its batch.

use super::batch::Priority;
use crate::store::{Claim, RecordId, StepWrite, StoredResponse};

pub(crate) enum Call {
    Renew(Claim),
    SaveSteps(Claim, StepWrite),
    Complete(Claim, StoredResponse),
    Release(Claim),
    Abandon { claim: Claim, grace_millis: u64 },
    Forget(RecordId),
    Claim(Claim),
}

impl Call {
    pub(crate) fn id(&self) -> &RecordId {
        match self {
            Self::Renew(claim)
            | Self::SaveSteps(claim, _)
            | Self::Complete(claim, _)
            | Self::Release(claim)
            | Self::Abandon { claim, .. }
            | Self::Claim(claim) => claim.id(),
            Self::Forget(id) => id,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Complete(_, response) => response.as_bytes().len(),
            Self::SaveSteps(_, write) => write.steps().as_bytes().len(),
            Self::Claim(claim) => claim.label_bytes().len(),
            _ => 0,
        }
    }

    pub(crate) fn priority(&self) -> Priority {
        match self {
            Self::Renew(_) => Priority::Renewal,
            Self::Claim(_) => Priority::Claim,
            _ => Priority::Write,
        }
    }

    pub(crate) fn abandon(claim: &Claim) -> Self {
        Self::Abandon { claim: claim.clone(), grace_millis: claim.abandoned_millis() }
    }
}
