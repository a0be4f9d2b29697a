//! Records and steps that a handler writes in its own transaction.

#[cfg(feature = "encryption")]
mod encryption;
mod keyless;
mod own_record;
mod postgres;
mod postgres_commit;
mod postgres_shop;
mod sqlite;
mod sqlite_steps;
