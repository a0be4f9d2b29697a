//! Picks the store at run time.

use std::error::Error;

use tower_idempotency::{BoxStore, MemoryStore};

pub(crate) async fn open(url: &str) -> Result<BoxStore, Box<dyn Error>> {
    let scheme = url.split([':', '+']).next().unwrap_or_default();
    let feature = match scheme {
        "memory" => return Ok(BoxStore::new(MemoryStore::new())),
        "redis" | "rediss" => "redis",
        "postgres" | "postgresql" => "postgres",
        "sqlite" => "sqlite",
        // The URL is not shown: it may hold a password.
        _ => return Err("--store takes memory, redis://, postgres:// or sqlite:PATH".into()),
    };
    match feature {
        #[cfg(feature = "redis")]
        "redis" => Ok(BoxStore::new(tower_idempotency::RedisStore::connect(url).await?)),
        #[cfg(feature = "postgres")]
        "postgres" => Ok(BoxStore::new(tower_idempotency::PostgresStore::connect(url).await?)),
        #[cfg(feature = "sqlite")]
        "sqlite" => {
            let path = url.split_once(':').map_or("", |(_, path)| path);
            let path = path.strip_prefix("//").unwrap_or(path);
            Ok(BoxStore::new(tower_idempotency::SqliteStore::open(path).await?))
        }
        _ => Err(format!("this store needs `cargo run --features {feature}`").into()),
    }
}
