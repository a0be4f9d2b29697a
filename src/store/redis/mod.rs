mod builder;
mod call;
mod connection;
mod deliver;
mod dial;
mod error;
mod health;
mod node;
mod pipeline;
mod scan;
mod slots;
mod store;
mod topology;
mod trial;
mod url;
mod value;

pub use builder::RedisStoreBuilder;
pub use store::RedisStore;
