//! Sends a statement so that neither the session's settings nor a pooler can change its meaning.
//!
//! A statement normally follows a *prelude*, which sets the isolation level, the `search_path` and
//! a timeout for its transaction. Both go as text in one message. sqlx cannot send a prelude together
//! with a prepared statement, so the frequent statements are written to be right without one.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use sqlx::{Executor, PgConnection, SqlStr, postgres::PgRow, raw_sql};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    arguments::{Argument, bind, inline, millis_until},
    connections::{Borrowed, Connections},
    failure::{Failure, classify, unavailable},
};
use crate::store::{
    StoreError,
    sql::{Table, trusted},
};

/// A retry follows a conflict that somebody else won, so a few are enough.
const CONFLICT_RETRIES: usize = 4;

/// Time for the server's own timeout to be reported, which saves the connection.
const REPORT_TIME: Duration = Duration::from_millis(50);

pub(super) struct Query {
    pub(super) sql: SqlStr,
    /// Whether it is right without the prelude.
    pub(super) can_skip_prelude: bool,
    /// Whether it carries responses or steps, which are kept out of statement logs where possible.
    pub(super) has_responses: bool,
}

/// How long a call may take.
#[derive(Clone, Copy)]
pub(super) struct Limit {
    /// When its caller gives up, and so the server should.
    pub(super) deadline: Instant,
    /// How long a connection may be silent. A call that queued for most of its time says nothing
    /// about the connection by missing its deadline.
    pub(super) timeout: Duration,
}

impl Limit {
    pub(super) fn after(timeout: Duration) -> Self {
        Self { deadline: Instant::now() + timeout, timeout }
    }
}

pub(super) struct Database {
    pub(super) connections: Arc<Connections>,
    prepares: AtomicBool,
    /// The prelude, up to the value of its timeout.
    prelude: String,
}

impl Database {
    pub(super) fn new(connections: Arc<Connections>, table: &Table, prepares: bool) -> Self {
        let prelude = format!(
            "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL search_path = {};
            SET LOCAL bytea_output = hex; SET LOCAL statement_timeout = ",
            search_path(table)
        );
        Self { connections, prepares: prepares.into(), prelude }
    }

    pub(super) async fn borrow(&self, limit: Limit) -> Result<Borrowed<'_>, StoreError> {
        timeout_at(limit.deadline, self.connections.borrow())
            .await
            .map_err(|_| unavailable("no connection to PostgreSQL was ready in time"))?
            .map_err(|error| classify(error).with_may_have_applied(false))
    }

    /// Returns the statement's rows once it has committed. It uses `reserved`, if there is one.
    ///
    /// Sends again after a conflict, and on each dead connection that a restart left in the pool.
    pub(super) async fn run<'a>(
        &'a self,
        mut reserved: Option<Borrowed<'a>>,
        statement: &Query,
        arguments: &[Argument<'_>],
        limit: Limit,
    ) -> Result<Vec<PgRow>, StoreError> {
        let connections = &self.connections;
        let mut retries = CONFLICT_RETRIES + connections.kept();
        let (mut may_have_applied, mut had_conflict) = (false, false);
        let error = loop {
            let mut borrowed = match reserved.take() {
                Some(reserved) => reserved,
                None => match self.borrow(limit).await {
                    Ok(borrowed) => borrowed,
                    Err(error) => break error,
                },
            };
            if Instant::now() >= limit.deadline {
                break unavailable("the call's time ran out before it was sent");
            }
            // The silence may have been a table lock. Without the prelude's timeout, every call
            // would leave one more server process waiting for it.
            let skips_prelude =
                statement.can_skip_prelude && !had_conflict && !connections.had_silence();
            let sent = async {
                self.send(borrowed.get()?, statement, arguments, skips_prelude, limit.deadline)
                    .await
            };
            let error = match timeout(limit.timeout + REPORT_TIME, sent).await {
                Ok(Ok(rows)) => {
                    if statement.can_skip_prelude && !skips_prelude {
                        connections.note_recovery();
                    }
                    borrowed.give_back();
                    return Ok(rows);
                }
                Ok(Err(error)) => error,
                Err(_) => {
                    may_have_applied = true;
                    break unavailable("PostgreSQL did not answer in time");
                }
            };

            let failure = Failure::of(&error);
            may_have_applied |= failure == Failure::Disconnected;
            had_conflict |= failure == Failure::Conflict;
            let is_useless = match failure {
                Failure::Disconnected => true,
                Failure::ReadOnly => connections.reconnect(),
                Failure::Pooled => {
                    if self.prepares.swap(false, Relaxed) {
                        tracing::warn!(%error, "a pooler is in the way, so statements are no longer prepared");
                    }
                    true
                }
                Failure::Conflict | Failure::Locked | Failure::Refused => false,
            };
            if is_useless {
                borrowed.close()
            } else {
                borrowed.give_back()
            }
            if retries == 0 || !(is_useless || failure == Failure::Conflict) {
                break classify(error);
            }
            retries -= 1;
        };
        Err(error.with_may_have_applied(may_have_applied))
    }

    async fn send(
        &self,
        connection: &mut PgConnection,
        statement: &Query,
        arguments: &[Argument<'_>],
        skips_prelude: bool,
        deadline: Instant,
    ) -> sqlx::Result<Vec<PgRow>> {
        let prepares = self.prepares.load(Relaxed);
        if prepares && skips_prelude {
            return connection.fetch_all(bind(&statement.sql, arguments)).await;
        }
        let millis = millis_until(deadline);
        let prelude = format!("{}{millis};", self.prelude);
        if !(prepares && statement.has_responses) {
            let text = inline(prelude, &statement.sql, arguments);
            return connection.fetch_all(raw_sql(trusted(text))).await;
        }
        let begin =
            format!("BEGIN; {prelude} SET LOCAL idle_in_transaction_session_timeout = {millis}");
        let rows = match connection.execute(raw_sql(trusted(begin))).await {
            Ok(_) => connection.fetch_all(bind(&statement.sql, arguments)).await,
            Err(error) => Err(error),
        };
        connection.execute(raw_sql(if rows.is_ok() { "COMMIT" } else { "ROLLBACK" })).await?;
        rows
    }
}

/// The schema's functions may name its tables without their schema.
pub(super) fn search_path(table: &Table) -> String {
    format!(r#""{}", pg_temp"#, table.schema().unwrap_or("public"))
}

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LAST_PAUSE: Duration = Duration::from_millis(200);

/// The pauses between tries of a write whose row is locked. Waiting in the server would hold a
/// connection.
pub(super) struct LockWait {
    pause: Duration,
    deadline: Instant,
}

impl LockWait {
    pub(super) fn within(limit: Limit) -> Self {
        Self { pause: FIRST_PAUSE, deadline: limit.deadline }
    }

    pub(super) async fn pause(&mut self) -> Result<(), StoreError> {
        if Instant::now() + self.pause >= self.deadline {
            return Err(unavailable("another transaction has locked the record"));
        }
        sleep(self.pause).await;
        self.pause = LAST_PAUSE.min(self.pause * 2);
        Ok(())
    }
}
