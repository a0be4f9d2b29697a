//! Finishes a record in the handler's own transaction.

use sqlx::{Sqlite, SqliteConnection, Transaction};

use super::{
    error::{classify, is_busy, is_constraint, is_refused_statement, may_have_applied},
    statements,
};
use crate::store::{
    Claim, StoredResponse,
    sql::{NotCommitted, Table},
};

/// Writes the record, if there is one, and commits. Or it rolls back.
pub(super) async fn write(
    table: &Table,
    mut transaction: Transaction<'_, Sqlite>,
    record: Option<(&Claim, &StoredResponse)>,
) -> Result<(), NotCommitted> {
    if let Err(why) = send(table, &mut transaction, record).await {
        // If this fails the connection is gone, and the transaction with it.
        let _ = transaction.rollback().await;
        return Err(why);
    }
    transaction.commit().await.map_err(|error| {
        if is_constraint(&error) {
            NotCommitted::Constraint(error)
        } else if may_have_applied(&error) {
            NotCommitted::Store(classify(error))
        } else {
            explain(error)
        }
    })
}

async fn send(
    table: &Table,
    connection: &mut SqliteConnection,
    record: Option<(&Claim, &StoredResponse)>,
) -> Result<(), NotCommitted> {
    // Some errors make SQLite roll back the handler's transaction, and the record would then commit
    // without the handler's rows. `BEGIN` fails inside a transaction, so its success reveals that.
    match sqlx::raw_sql("BEGIN; ROLLBACK").execute(&mut *connection).await {
        Ok(_) => return Err(NotCommitted::Aborted),
        Err(error) if is_refused_statement(&error) => {}
        Err(error) => return Err(explain(error)),
    }
    let Some((claim, response)) = record else { return Ok(()) };
    let for_claim =
        |sql| sqlx::query(sql).bind(&claim.id().as_bytes()[..]).bind(&claim.owner().as_bytes()[..]);
    let finish = for_claim(statements::finish(table, claim.is_tracked()));
    let finish = finish.bind(response.as_bytes()).bind(claim.finished_millis() as i64);
    if !finish.fetch_all(&mut *connection).await.map_err(explain)?.is_empty() {
        return Ok(());
    }
    let own = for_claim(statements::own(table)).fetch_optional(connection).await;
    Err(own.map_err(explain)?.map_or(NotCommitted::ClaimLost, |_| NotCommitted::AlreadyCommitted))
}

fn explain(error: sqlx::Error) -> NotCommitted {
    if is_busy(&error) {
        NotCommitted::Conflict(error)
    } else {
        // The transaction is rolled back, whatever the error was.
        NotCommitted::Store(classify(error).with_may_have_applied(false))
    }
}
