use clap::{
    Parser, Subcommand,
    error::{ContextKind, ContextValue, ErrorKind},
};

use crate::{
    check::Check, forget::Forget, resolve::Resolve, schema::Schema, show::Show,
    store::StoreOptions, unfinished::Unfinished,
};

const AFTER_HELP: &str = "\
Encrypted records need IDEMPOTENCY_SECRETS: secrets of 64 hex digits, with commas between them.
The first one writes.

Exit codes:
  0  done
  1  there is no such record
  2  the command is wrong
  3  the store failed, or a record that is needed cannot be read
  4  refused: the record is running, has changed, or has no such step
  5  `check --strict` has warnings";

/// Looks into an idempotency store, and settles requests that did not finish.
#[derive(Parser)]
#[command(version, after_help = AFTER_HELP)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// Print one JSON object.
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) store: StoreOptions,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Print a record: its label, state, attempt, times, and its steps or its response.
    ///
    /// The revision changes with the record's attempt, steps and response. A lapsed record shows
    /// `lease until` if its lease ran out, as after a crash, and not if its handler failed. A step is
    /// `done_without_value` if its value could not be saved.
    ///
    /// Control characters in stored data are printed as escapes, and a header value that the handler
    /// marked as sensitive is left out.
    Show(Show),
    /// List the records that are running or lapsed.
    ///
    /// A filter by the label says how many records have none. If Redis restarts or fails over
    /// meanwhile, it tells you to start again.
    Unfinished(Unfinished),
    /// Count the running and the lapsed records and give the age of the oldest, as Prometheus text.
    Metrics,
    /// Settle a lapsed record, or its failed or unknown step, with what really happened.
    Resolve(Box<Resolve>),
    /// Remove a record, so that its key will run again.
    Forget(Forget),
    /// Make a trial record, and warn of settings that lose records.
    ///
    /// Without --json, it prints the id of each secret in IDEMPOTENCY_SECRETS, in their order. It cannot
    /// tell whether the service has the same ones. Only the service's own `store.check()` can check its
    /// SQLite settings `max_bytes` and `synchronous`.
    Check(Check),
    /// Print the SQL that creates the tables, or that migrates them.
    Schema(Schema),
}

impl Arguments {
    /// A misplaced argument may be a URL or a token, so an error quotes only the name of an option
    /// or a command.
    pub(crate) fn read() -> Self {
        Self::try_parse().unwrap_or_else(|mut error| {
            let is_word = |text: &str| text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'-'));
            let quoted = match error.kind() {
                ErrorKind::UnknownArgument => ContextKind::InvalidArg,
                ErrorKind::InvalidSubcommand => ContextKind::InvalidSubcommand,
                _ => ContextKind::InvalidValue,
            };
            let is_safe = |text: &str| match quoted {
                ContextKind::InvalidArg => text.starts_with('-') && is_word(text),
                ContextKind::InvalidSubcommand => is_word(text),
                _ => text.is_empty(),
            };
            if matches!(error.get(quoted), Some(ContextValue::String(text)) if !is_safe(text)) {
                error.insert(quoted, ContextValue::String("...".into()));
                error.remove(ContextKind::Suggested);
            }
            error.exit()
        })
    }
}
