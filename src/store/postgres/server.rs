//! What the store finds out about its server at start, and settings that do less than they seem to.

use std::env;

use sqlx::{
    ConnectOptions, Connection, PgPool, Row,
    postgres::{PgConnectOptions, PgSslMode},
    raw_sql,
};

use super::failure::classify;
use crate::store::{
    StoreError,
    sql::{Table, trusted},
};

const FIND_SCHEMA: &str = r#"
    SELECT coalesce((
        SELECT nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
        WHERE pg_class.oid = to_regclass('"idempotency_records"')
    ), current_schema())::text"#;

/// sqlx sends these as it connects. A pooler keeps them from the server, and sets them later.
const IS_DIRECT: &str = "
    SELECT bool_and(source = 'client') FROM pg_settings
    WHERE name IN ('application_name', 'DateStyle', 'client_encoding')";

/// Whether the pool's connections reach the server with no pooler in between. If that is unclear, no.
pub(super) async fn is_direct(pool: &PgPool) -> bool {
    // A pooler's configuration may give the server the other two, but not this name.
    let options =
        PgConnectOptions::clone(&pool.connect_options()).application_name("tower-idempotency");
    let probe = async {
        let mut connection = options.connect().await?;
        let is_direct = raw_sql(IS_DIRECT).fetch_one(&mut connection).await?.try_get(0);
        connection.close().await.and(is_direct)
    };
    matches!(tokio::time::timeout(pool.options().get_acquire_timeout(), probe).await, Ok(Ok(true)))
}

pub(super) async fn check_writable(pool: &PgPool) -> Result<(), StoreError> {
    let row = raw_sql("SHOW transaction_read_only").fetch_one(pool).await.map_err(classify)?;
    match row.try_get(0).map_err(classify)? {
        "on" => Err(StoreError::misconfigured(
            "the server is read-only: it is a standby, or default_transaction_read_only is on",
        )),
        _ => Ok(()),
    }
}

/// Names the table with the schema that has it, or in which it would be created. A handler's
/// `search_path` then cannot lead to another table.
pub(super) async fn resolve(pool: &PgPool, table: &Table) -> Result<Table, StoreError> {
    if table.schema().is_some() {
        return Ok(table.clone());
    }
    let row = raw_sql(trusted(table.apply(FIND_SCHEMA))).fetch_one(pool).await.map_err(classify)?;
    match row.try_get(0).map_err(classify)? {
        Some(schema) => table.in_schema(schema),
        None => {
            Err(StoreError::misconfigured("the search_path has no schema that the role can use"))
        }
    }
}

/// What Supabase's session pooler allows by default, to all clients together.
const SUPABASE_SESSIONS: u32 = 15;

/// `connections` is the most that the store opens.
pub(super) fn log_cautions(options: &PgConnectOptions, connections: u32) {
    for caution in weak_tls(options).into_iter().chain(too_many(options, connections).as_deref()) {
        tracing::warn!("{caution}");
    }
}

/// sqlx always trusts the system's roots, and takes no verifier of ours.
fn weak_tls(options: &PgConnectOptions) -> Option<&'static str> {
    let asks_for_check = || {
        env::var_os("PGSSLROOTCERT").is_some_and(|root| !root.is_empty())
            || env::var_os("PGCHANNELBINDING").is_some_and(|binding| binding == "require")
    };
    match options.get_ssl_mode() {
        PgSslMode::VerifyCa => Some(
            "the system's roots are trusted beside any sslrootcert, and the host is not checked, so \
             a certificate for any host passes for PostgreSQL's; set sslmode=verify-full",
        ),
        PgSslMode::Allow | PgSslMode::Prefer | PgSslMode::Require if asks_for_check() => Some(
            "PGSSLROOTCERT and PGCHANNELBINDING have no effect in this sslmode, so the server is not \
             authenticated; set sslmode=verify-full",
        ),
        _ => None,
    }
}

/// The limit is met only under load, so a test of the URL would not show it.
fn too_many(options: &PgConnectOptions, connections: u32) -> Option<String> {
    let is_session_pooler =
        options.get_host().ends_with(".pooler.supabase.com") && options.get_port() == 5432;
    (is_session_pooler && connections > SUPABASE_SESSIONS).then(|| {
        format!(
            "Supabase's session pooler allows {SUPABASE_SESSIONS} connections by default, and the \
             store opens up to {connections}; use port 6543, or give with_pool a smaller pool"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_session_pooler_that_the_store_can_fill_is_warned_of() {
        for (host, port, connections, warns) in [
            ("aws-0-region.pooler.supabase.com", 5432, 18, true),
            ("aws-0-region.pooler.supabase.com", 5432, 15, false),
            ("aws-0-region.pooler.supabase.com", 6543, 18, false),
            ("db.project.supabase.co", 5432, 18, false),
        ] {
            let options = PgConnectOptions::new_without_pgpass().host(host).port(port);
            assert_eq!(too_many(&options, connections).is_some(), warns, "{host}:{port}");
        }
    }
}
