//! Sends a statement in the way that the server, or the pooler before it, can take.

use std::sync::Arc;

use futures_util::TryStreamExt;
use sqlx::{
    Either, Executor, PgConnection, PgPool, Postgres, SqlStr,
    postgres::{PgArguments, PgRow},
    query::Query,
};

use super::relay::Relay;
use crate::store::{
    StoreError, StoreErrorKind,
    sql::{self, code, trusted},
};

/// A retry follows a conflict that somebody else won, so a few are enough.
const CONFLICT_RETRIES: u32 = 16;

#[derive(Clone)]
pub(super) struct Database {
    pub(super) pool: PgPool,
    prepares: bool,
    relay: Arc<Relay>,
}

#[derive(Clone, Copy)]
pub(super) enum Argument<'a> {
    Bytes(&'a [u8]),
    Millis(u64),
    Flag(bool),
}

#[derive(Default)]
pub(super) struct Answer {
    pub(super) row: Option<PgRow>,
    pub(super) count: u64,
}

impl Database {
    pub(super) fn new(pool: PgPool, prepares: bool) -> Self {
        Self { pool, prepares, relay: Arc::default() }
    }

    /// Sends again after a serialization failure, which a strict default isolation level causes,
    /// and on each dead connection that a restart or a failover left in the pool.
    pub(super) async fn run(
        &self,
        statement: &SqlStr,
        arguments: &[Argument<'_>],
    ) -> Result<Answer, StoreError> {
        let mut retries = CONFLICT_RETRIES + self.pool.size();
        loop {
            let mut baton = self.relay.acquire(&self.pool).await.map_err(classify)?;
            let error = match self.send(&mut baton.connection, statement, arguments).await {
                Ok(answer) => {
                    self.relay.pass_on(baton);
                    return Ok(answer);
                }
                Err(error) => error,
            };
            let is_useless = matches!(error, sqlx::Error::Io(_))
                || matches!(code(&error).as_deref(), Some("57P01" | "57P02" | "57P05" | "25006"));
            if is_useless {
                baton.connection.close_on_drop();
            }
            let is_conflict = matches!(code(&error).as_deref(), Some("40001" | "40P01"));
            if retries == 0 || !(is_useless || is_conflict) {
                return Err(classify(error));
            }
            retries -= 1;
        }
    }

    async fn send(
        &self,
        connection: &mut PgConnection,
        statement: &SqlStr,
        arguments: &[Argument<'_>],
    ) -> sqlx::Result<Answer> {
        let mut results = if self.prepares {
            connection.fetch_many(bind(statement, arguments))
        } else {
            connection.fetch_many(sqlx::raw_sql(inline(statement, arguments)))
        };
        // Read to the end, because the commit can still fail after the row.
        let mut answer = Answer::default();
        while let Some(result) = results.try_next().await? {
            match result {
                Either::Left(done) => answer.count += done.rows_affected(),
                Either::Right(row) => answer.row = Some(row),
            }
        }
        Ok(answer)
    }
}

pub(super) fn bind<'q>(
    statement: &SqlStr,
    arguments: &[Argument<'q>],
) -> Query<'q, Postgres, PgArguments> {
    arguments.iter().fold(sqlx::query(statement.clone()), |query, argument| match *argument {
        Argument::Bytes(bytes) => query.bind(bytes),
        Argument::Millis(millis) => query.bind(millis as i64),
        Argument::Flag(flag) => query.bind(flag),
    })
}

/// sqlx prepares a statement in one exchange and runs it in another, between which a pooler may
/// change servers. Written out as hex digits and numbers, the arguments need no preparing.
fn inline(statement: &SqlStr, arguments: &[Argument<'_>]) -> SqlStr {
    let numbered = arguments.iter().enumerate();
    trusted(numbered.fold(statement.as_str().to_owned(), |text, (index, argument)| {
        let literal = match argument {
            Argument::Bytes(bytes) => format!("E'\\\\x{}'::bytea", hex::encode(bytes)),
            Argument::Millis(millis) => format!("{millis}::bigint"),
            Argument::Flag(flag) => flag.to_string(),
        };
        text.replace(&format!("${}", index + 1), &literal)
    }))
}

pub(super) fn classify(error: sqlx::Error) -> StoreError {
    sql::classify(error, |code| match code.get(..2) {
        _ if code == "53100" => StoreErrorKind::Full,
        // A wrong login, database or schema, or a missing table or right.
        Some("28" | "3D" | "3F" | "42") => StoreErrorKind::Misconfigured,
        _ => StoreErrorKind::Unavailable,
    })
}
