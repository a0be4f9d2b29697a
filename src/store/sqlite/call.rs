//! Which statement a call goes in, and the values that it binds there.

use sqlx::{Sqlite, query::QueryAs, sqlite::SqliteArguments};

use crate::store::{Claim, sql::Call};

/// A record that a statement changed: its id, and an [`Applied`].
pub(super) type Changed = (Vec<u8>, i32, Option<Vec<u8>>);

/// The record's attempt, and its steps if it was taken over. For `Forget` the number is whether the
/// record was live.
pub(super) type Applied = (i32, Option<Vec<u8>>);

type Statement<'q> = QueryAs<'q, Sqlite, Changed, SqliteArguments>;

/// Calls of one kind share a statement. A batch runs them in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Kind {
    Renew {
        is_tracked: bool,
    },
    SaveSteps,
    Complete {
        is_tracked: bool,
    },
    /// The half of a release that deletes a first attempt.
    Free,
    Abandon,
    Forget,
    Claim {
        allows_takeover: bool,
        is_tracked: bool,
    },
}

impl Call {
    pub(super) fn kind(&self) -> Kind {
        match self {
            Self::Renew(claim) => Kind::Renew { is_tracked: claim.is_tracked() },
            Self::SaveSteps(..) => Kind::SaveSteps,
            Self::Complete(claim, _) => Kind::Complete { is_tracked: claim.is_tracked() },
            Self::Release(_) => Kind::Free,
            Self::Abandon { .. } => Kind::Abandon,
            Self::Forget(_) => Kind::Forget,
            Self::Claim(claim) => Kind::Claim {
                allows_takeover: claim.allows_takeover(),
                is_tracked: claim.is_tracked(),
            },
        }
    }

    /// Binds one value for each of [`Kind::columns`].
    pub(super) fn bind<'q>(&'q self, statement: Statement<'q>) -> Statement<'q> {
        let statement = statement.bind(&self.id().as_bytes()[..]);
        let as_owner = |statement: Statement<'q>, claim: &'q Claim| {
            statement.bind(&claim.owner().as_bytes()[..])
        };
        match self {
            Self::Renew(claim) => as_owner(statement, claim)
                .bind(claim.lease_millis() as i64)
                .bind(claim.unfinished_millis() as i64),
            Self::SaveSteps(claim, write) => as_owner(statement, claim)
                .bind(write.attempt())
                .bind(write.sequence() as i64)
                .bind(claim.unfinished_millis() as i64)
                .bind(write.steps().as_bytes()),
            Self::Complete(claim, response) => as_owner(statement, claim)
                .bind(claim.finished_millis() as i64)
                .bind(response.as_bytes()),
            Self::Release(claim) => as_owner(statement, claim),
            Self::Abandon { claim, grace_millis } => {
                as_owner(statement, claim).bind(*grace_millis as i64)
            }
            Self::Forget(_) => statement,
            Self::Claim(claim) => as_owner(statement, claim)
                .bind([&claim.fingerprint().as_bytes()[..], claim.label_bytes()].concat())
                .bind(claim.unfinished_millis() as i64)
                .bind(claim.lease_millis() as i64),
        }
    }
}

impl Kind {
    pub(super) fn columns(self) -> &'static [&'static str] {
        match self {
            Self::Renew { .. } => &["call_id", "call_owner", "call_lease", "call_ttl"],
            Self::SaveSteps => &[
                "call_id",
                "call_owner",
                "call_attempt",
                "call_sequence",
                "call_ttl",
                "call_steps",
            ],
            Self::Complete { .. } => &["call_id", "call_owner", "call_grace", "call_response"],
            Self::Free => &["call_id", "call_owner"],
            Self::Abandon => &["call_id", "call_owner", "call_grace"],
            Self::Forget => &["call_id"],
            Self::Claim { .. } => {
                &["call_id", "call_owner", "call_fingerprint", "call_ttl", "call_lease"]
            }
        }
    }
}
