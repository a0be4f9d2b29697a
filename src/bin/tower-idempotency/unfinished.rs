use std::{
    collections::HashSet,
    io::{IsTerminal, Write, stderr},
    num::NonZeroUsize,
};

use serde::Serialize;
use tower_idempotency::{IdempotencyStore, store::RecordState};

use crate::{
    failure::{Failure, Unreadable},
    label::Filter,
    output::{Output, note},
    store::{StoreOptions, admin},
    view::RecordView,
};

/// Each record comes with its steps, which can be large.
pub(crate) const PAGE: usize = 200;

/// How many records are scanned between two lines of progress in a log.
const LOG_EVERY: u64 = 100_000;

#[derive(clap::Args)]
pub(crate) struct Unfinished {
    /// Leave out the records that are running.
    #[arg(long)]
    lapsed: bool,
    /// Stop after about this many, and print a cursor for the rest.
    #[arg(long, value_name = "COUNT")]
    limit: Option<NonZeroUsize>,
    /// Go on from the cursor that an earlier listing printed.
    #[arg(long, value_name = "CURSOR")]
    after: Option<String>,
    /// Print this step's provider key, in place of the failed or the last saved step's.
    #[arg(long, value_name = "NAME")]
    step: Option<String>,
    #[command(flatten)]
    filter: Filter,
}

#[derive(Serialize)]
struct Listing {
    records: Vec<RecordView>,
    scanned: u64,
    next: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl Unfinished {
    pub(crate) async fn run(self, options: &StoreOptions, output: Output) -> Result<(), Failure> {
        let store = options.connect().await?;
        let (admin, limit) = (admin(&store)?, self.limit.map_or(usize::MAX, NonZeroUsize::get));
        let is_continued = self.after.is_some();
        let mut listing =
            Listing { records: Vec::new(), scanned: 0, next: self.after, error: None };
        // A scan of Redis may find a record twice.
        let mut listed = HashSet::new();
        let (mut unreadable, mut unlabelled, mut without_step) = (Unreadable::default(), 0, 0);
        loop {
            let page =
                store.unfinished(listing.next.as_deref(), PAGE.min(limit - listed.len())).await;
            rewrite_progress("");
            let page = page?;
            for seen in page.records() {
                if self.lapsed && *seen.record().state() != RecordState::Lapsed {
                    continue;
                }
                let is_wanted = match admin.label(seen) {
                    Ok(Some(label)) => self.filter.admits(&label),
                    Ok(None) => {
                        unlabelled += 1;
                        !self.filter.is_set()
                    }
                    Err(error) => {
                        unreadable.add(seen.id(), &error);
                        !self.filter.is_set()
                    }
                };
                if is_wanted && listed.insert(*seen.id()) {
                    let view = RecordView::new(seen, &admin, self.step.as_deref()).without_values();
                    without_step += u64::from(view.warning.is_some());
                    let head = (listed.len() == 1).then(RecordView::table_head);
                    output.lines(head.into_iter().chain([view.table_row()]))?;
                    listing.records.extend(output.is_json.then_some(view));
                }
            }
            let before = listing.scanned;
            (listing.scanned, listing.next) =
                (before + page.scanned(), page.next().map(Into::into));
            let progress = format!("found {} in {} records", listed.len(), listing.scanned);
            if listing.next.is_none() || listed.len() >= limit {
                let rest = listing.next.as_ref().map(|next| format!("; go on with --after {next}"));
                let is_empty = listing.scanned == 0 && !is_continued;
                let warning =
                    is_empty.then(|| "; if that is a surprise, check the store's name".into());
                note(&(progress + &rest.or(warning).unwrap_or_default()));
                break;
            }
            if !rewrite_progress(&progress) && before / LOG_EVERY < listing.scanned / LOG_EVERY {
                note(&format!("{progress} so far"));
            }
        }
        if let Some(step) = self.step.filter(|_| without_step > 0) {
            note(&format!("warning: no step {step:?} is known to {without_step} of the records"));
        }
        if self.filter.is_set() && unlabelled > 0 {
            note(&format!("warning: left out {unlabelled} with no label to filter by"));
        }
        // With no filter they are in the listing, which is then whole.
        let level = if self.filter.is_set() { "error" } else { "warning" };
        unreadable.message().inspect(|message| note(&format!("{level}: {message}")));
        listing.error = unreadable.message().filter(|_| self.filter.is_set());
        output.print(&listing, [])?;
        listing.error.map_or(Ok(()), |_| Err(Failure::Incomplete))
    }
}

/// Returns `false` if there is no terminal to rewrite a line on.
fn rewrite_progress(line: &str) -> bool {
    stderr().is_terminal() && write!(stderr(), "{line:<48}\r").is_ok()
}
