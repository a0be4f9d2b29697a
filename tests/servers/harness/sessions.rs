//! Other sessions on a PostgreSQL server, which take locks and look on.

use sqlx::{AssertSqlSafe, Connection, PgConnection, postgres::PgConnectOptions, raw_sql};

use crate::support::eventually;

/// Keeps the locks that `sql` takes until the connection is dropped.
pub(crate) async fn hold(url: &str, sql: &str) -> PgConnection {
    let mut connection = PgConnection::connect(url).await.unwrap();
    raw_sql(AssertSqlSafe(format!("BEGIN; {sql}"))).execute(&mut connection).await.unwrap();
    connection
}

pub(crate) async fn rows(url: &str, sql: &'static str) -> usize {
    let options = url.parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
    let mut connection = PgConnection::connect_with(&options).await.unwrap();
    raw_sql(sql).fetch_all(&mut connection).await.unwrap().len()
}

pub(crate) async fn until_rows(url: &str, sql: &'static str, count: usize) {
    eventually(sql, async || (rows(url, sql).await == count).then_some(())).await;
}

pub(crate) fn at_level(url: &str, level: &str) -> String {
    format!("{url}?options=-c%20default_transaction_isolation%3D{}", level.replace(' ', "%5C%20"))
}
