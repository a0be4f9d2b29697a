use serde_json::json;
use tower_idempotency::IdempotencyStore;

use crate::{
    failure::Failure,
    output::Output,
    store::{StoreOptions, keyring},
};

#[derive(clap::Args)]
pub(crate) struct Check {
    /// Fail on a warning too.
    #[arg(long)]
    strict: bool,
}

impl Check {
    pub(crate) async fn run(self, options: &StoreOptions, output: Output) -> Result<(), Failure> {
        // Its `Debug` has the ids by which errors name secrets, and no more.
        let keyring = keyring()?.map(|keyring| format!("{keyring:?}"));
        let health = options.connect().await?.check().await?;
        let warnings = health.warnings().iter().map(|warning| format!("warning: {warning}"));
        let lines = ["The store works.".into()].into_iter().chain(keyring).chain(warnings);
        output.print(&json!({ "warnings": health.warnings() }), lines)?;
        if self.strict && !health.warnings().is_empty() { Err(Failure::Warnings) } else { Ok(()) }
    }
}
