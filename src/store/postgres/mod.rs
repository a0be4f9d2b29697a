mod admin;
mod arguments;
mod batches;
mod builder;
mod calls;
mod commit;
mod connections;
mod database;
mod failure;
mod handler_sql;
mod index;
mod schema;
mod server;
mod statements;
mod store;
mod url;

pub use builder::PostgresStoreBuilder;
pub use store::PostgresStore;
