//! The statements that a handler runs in its own transaction, with any driver.

use super::schema::MIGRATION;
use crate::store::{Claim, Statement, StepWrite, StoreError, StoredResponse, sql::Table};

pub(super) struct HandlerSql {
    /// The function in `addition-2.sql`.
    function: String,
    /// Why the schema will not do, if it will not.
    lack: Option<String>,
}

impl HandlerSql {
    pub(super) fn new(table: &Table, name: &str, has_steps: bool) -> Self {
        let lack = || format!("the table {name} lacks {MIGRATION}: run it, and connect again");
        Self {
            function: table.apply(r#""idempotency_records_statement""#),
            lack: (!has_steps).then(lack),
        }
    }

    /// The answer never changes: a claim that was granted without its steps must not go on to take any.
    pub(super) fn check(&self) -> Result<(), StoreError> {
        self.lack.clone().map_or(Ok(()), |lack| Err(StoreError::misconfigured(lack)))
    }

    pub(super) fn record_statement(&self, claim: &Claim, response: &StoredResponse) -> Statement {
        let (grace, lease) = (claim.grace_millis(), claim.lease_millis());
        let sql = format!("SELECT {}($1, {grace}, {lease})", self.function);
        Statement::new(sql, claim, response.as_bytes())
    }

    pub(super) fn step_statement(&self, claim: &Claim, write: &StepWrite) -> Statement {
        let (ttl, lease) = (claim.ttl_millis(), claim.lease_millis());
        let (attempt, sequence) = (write.attempt(), write.sequence());
        let function = &self.function;
        let sql = format!("SELECT {function}($1, {ttl}, {lease}, {attempt}, {sequence})");
        Statement::new(sql, claim, write.steps().as_bytes())
    }
}
