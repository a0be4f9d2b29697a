//! Keys, workspaces, and which requests are the same.

mod authentication;
mod body_keys;
mod extractor;
mod fingerprints;
mod keys;
mod quoted_keys;
mod retries;
mod rewrites;
mod uploads;
mod workspaces;
