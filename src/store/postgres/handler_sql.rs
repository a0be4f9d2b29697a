//! The statements that a handler runs in its own transaction, with any driver.

use super::schema::{Abilities, MIGRATION};
use crate::store::{Claim, Statement, StepWrite, StoreError, StoredResponse, sql::Table};

pub(super) struct HandlerSql {
    /// The function in `addition-2.sql`.
    function: String,
    /// The one in `addition-3.sql` that follows it for a tracked record.
    untrack: String,
    abilities: Abilities,
    /// What to say if the schema will not do.
    lack: String,
}

impl HandlerSql {
    pub(super) fn new(table: &Table, name: &str, abilities: Abilities) -> Self {
        Self {
            function: table.apply(r#""idempotency_records_statement""#),
            untrack: table.apply(r#""idempotency_records_untrack""#),
            abilities,
            lack: format!("the table {name} lacks {MIGRATION}: run it, and connect again"),
        }
    }

    /// The answer never changes: a claim that was granted without its steps must not go on to take any.
    pub(super) fn check(&self) -> Result<(), StoreError> {
        self.require(self.abilities.has_steps)
    }

    pub(super) fn check_tracking(&self) -> Result<(), StoreError> {
        self.require(self.abilities.has_tracking)
    }

    /// An instance that cannot track may still take over a tracked record, and must be able to finish it.
    pub(super) fn untracks(&self, claim: &Claim) -> bool {
        claim.is_tracked() && self.abilities.has_tracking
    }

    fn require(&self, is_able: bool) -> Result<(), StoreError> {
        if is_able { Ok(()) } else { Err(StoreError::misconfigured(self.lack.clone())) }
    }

    pub(super) fn record_statement(&self, claim: &Claim, response: &StoredResponse) -> Statement {
        let (kept, lease) = (claim.finished_millis(), claim.lease_millis());
        let Self { function, untrack, .. } = self;
        let sql = match self.untracks(claim) {
            true => format!(
                "SELECT {untrack}(parameter, {kept}) FROM (VALUES ($1::bytea)) AS call (parameter) \
                WHERE {function}(parameter, {kept}, {lease})"
            ),
            false => format!("SELECT {function}($1, {kept}, {lease})"),
        };
        Statement::new(sql, claim, response.as_bytes())
    }

    pub(super) fn step_statement(&self, claim: &Claim, write: &StepWrite) -> Statement {
        let (ttl, lease) = (claim.unfinished_millis(), claim.lease_millis());
        let (attempt, sequence) = (write.attempt(), write.sequence());
        let function = &self.function;
        let sql = format!("SELECT {function}($1, {ttl}, {lease}, {attempt}, {sequence})");
        Statement::new(sql, claim, write.steps().as_bytes())
    }
}
