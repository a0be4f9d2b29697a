//! Picks a store by its URL.

use super::{boxed::BoxStore, error::StoreError, memory::MemoryStore};

impl BoxStore {
    /// Opens the store that a URL names, with its default settings.
    ///
    /// | URL | Store | Feature |
    /// |---|---|---|
    /// | `memory` | [`MemoryStore`] | |
    /// | `redis://…` or `rediss://…`, also with `+cluster` or `+sentinel` | `RedisStore` | `redis` |
    /// | `postgres://…` or `postgresql://…` | `PostgresStore` | `postgres` |
    /// | `sqlite:PATH` or `sqlite://PATH` | `SqliteStore` | `sqlite` |
    ///
    /// ```
    /// use tower_idempotency::{BoxStore, IdempotencyLayer, Workspace};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), tower_idempotency::store::StoreError> {
    /// # let url = "memory";
    /// let layer = IdempotencyLayer::new(BoxStore::connect(url).await?, Workspace::credentials());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the scheme is unknown, its feature is off, or the store cannot be opened. No error shows
    /// a password.
    pub async fn connect(url: &str) -> Result<Self, StoreError> {
        if url == "memory" {
            return Ok(Self::new(MemoryStore::new()));
        }
        let Some(feature) = feature_for(url) else {
            let forms = "the URL must be memory, redis://…, postgres://… or sqlite:PATH";
            let change = change_to_make(url).map(|change| format!("; {change}"));
            return Err(StoreError::misconfigured(format!(
                "{forms}{}",
                change.unwrap_or_default()
            )));
        };
        match feature {
            #[cfg(feature = "redis-core")]
            "redis" => super::redis::RedisStore::connect(url).await.map(Self::new),
            #[cfg(feature = "postgres-core")]
            "postgres" => super::postgres::PostgresStore::connect(url).await.map(Self::new),
            #[cfg(feature = "sqlite")]
            "sqlite" => super::sqlite::SqliteStore::builder().connect(url).await.map(Self::new),
            _ => Err(StoreError::misconfigured(format!(
                "this URL needs the `{feature}` feature of tower-idempotency"
            ))),
        }
    }
}

fn feature_for(url: &str) -> Option<&'static str> {
    let (scheme, _) = url.split_once(':')?;
    match scheme.split_once('+').unwrap_or((scheme, "")) {
        ("redis" | "rediss" | "valkey" | "valkeys", _) => Some("redis"),
        ("postgres" | "postgresql", "") => Some("postgres"),
        ("sqlite", "") => Some("sqlite"),
        _ => None,
    }
}

/// Hosted services hand out connection strings that are written for other clients. This names the
/// change that makes a URL of one. It quotes nothing, since `text` may hold a password.
pub(super) fn change_to_make(text: &str) -> Option<&'static str> {
    let text = text.to_ascii_lowercase();
    let starts_with = |starts: &[&str]| starts.iter().any(|start| text.starts_with(start));
    let sets = |names: &[&str]| {
        let mut settings = text.split([' ', ';']).filter_map(|setting| setting.split_once('='));
        settings.any(|(name, _)| names.contains(&name))
    };
    let is_address = |(host, port): (&str, &str)| !host.is_empty() && port.parse::<u16>().is_ok();

    Some(if starts_with(&["jdbc:postgresql:"]) && text.contains("cloudsqlinstance=") {
        "run the Cloud SQL Auth Proxy, and write it as \
         postgres://USER:PASSWORD@/DATABASE?host=/cloudsql/INSTANCE"
    } else if starts_with(&["jdbc:postgresql:"]) {
        "remove jdbc: from the start of the URL"
    } else if starts_with(&["postgres+", "postgresql+"]) {
        "remove the + and the driver's name, so that the URL starts with postgres://"
    } else if starts_with(&["redis-cli ", "valkey-cli "]) {
        "give only the URL, with rediss:// in place of --tls"
    } else if starts_with(&["http://", "https://"]) {
        "give the postgres:// or rediss:// URL, and not an HTTP endpoint"
    } else if text.contains("://") {
        return starts_with(&["psql "]).then_some("give only the URL, without psql or quotes");
    } else if text.contains(",password=") || text.contains(",ssl=") {
        "write it as rediss://:PASSWORD@HOST:PORT, with the password percent-encoded"
    } else if starts_with(&["psql "]) || sets(&["host", "hostaddr", "server", "dbname"]) {
        "write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=verify-full, \
         with the password percent-encoded"
    } else if text.split_once(':').is_some_and(is_address) {
        "an address needs a scheme, as in rediss://HOST:PORT or postgres://USER@HOST:PORT/DATABASE"
    } else {
        return None;
    })
}
