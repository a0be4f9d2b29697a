//! Rows with their times, and a scan of the table in the order of ids.
//!
//! A table that has been used for tracking has an index of unfinished records, and the scan then
//! reads only those.

use std::sync::Once;

use super::{damaged, record};
use crate::store::{
    Page, RecordId, RecordInfo, StoreError, StoredSteps,
    listing::{parse_cursor, skip_unreadable, time},
};

/// The id, the [record's columns](super::Columns), the steps, the expiry and the lease's end.
pub(crate) type InfoColumns =
    (Vec<u8>, Vec<u8>, i64, bool, Option<Vec<u8>>, Option<Vec<u8>>, i64, Option<i64>);

pub(crate) fn info(columns: InfoColumns) -> Result<RecordInfo, StoreError> {
    let (id, fingerprint, attempt, is_running, response, steps, expires_at, lease_until) = columns;
    let attempt = attempt.try_into().map_err(|_| damaged())?;
    let record = record((fingerprint, attempt, is_running, response))?;
    let record = record.with_steps(steps.map(StoredSteps::from_bytes));
    let id = RecordId::from_bytes(id.try_into().map_err(|_| damaged())?);
    Ok(RecordInfo::new(id, record).with_times(time(expires_at), lease_until.and_then(time)))
}

/// The index of unfinished records, which is built once a store is used for tracking.
pub(crate) struct UnfinishedIndex {
    creates: bool,
    wanted: Once,
}

impl UnfinishedIndex {
    pub(crate) fn new(creates: bool) -> Self {
        Self { creates, wanted: Once::new() }
    }

    /// The first call starts `ensure` in a task, and tells it whether it may change the schema.
    pub(crate) fn want<F>(&self, ensure: impl FnOnce(bool) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.wanted.call_once(|| drop(tokio::spawn(ensure(self.creates))));
    }
}

pub(crate) trait Scan {
    async fn has_index(&self) -> Result<bool, StoreError>;

    /// The next `count` ids, each with whether its row has no response. The index leaves out those
    /// that have one.
    async fn ids_after(
        &self,
        id: &[u8],
        count: usize,
        by_index: bool,
    ) -> Result<Vec<(Vec<u8>, bool)>, StoreError>;

    /// The unfinished records whose ids are above `after`, up to `last`.
    async fn unfinished_in(
        &self,
        after: &[u8],
        last: &[u8],
    ) -> Result<Vec<InfoColumns>, StoreError>;
}

pub(crate) async fn page(
    table: &impl Scan,
    cursor: Option<&str>,
    limit: usize,
) -> Result<Page, StoreError> {
    let after = parse_cursor(cursor)?.map_or(Vec::new(), |id| id.as_bytes().into());
    let by_index = table.has_index().await?;
    // One more than fits says whether there is another page.
    let count = if by_index { limit.clamp(1, Page::SCAN - 1) + 1 } else { Page::SCAN };
    let mut ids = table.ids_after(&after, count, by_index).await?;
    let mut unfinished = ids.iter().enumerate().filter(|(_, (_, is_unfinished))| *is_unfinished);
    let filled_at = unfinished.nth(limit.saturating_sub(1)).map(|(index, _)| index + 1);
    let has_more = ids.len() == count || filled_at.is_some_and(|len| len < ids.len());
    ids.truncate(filled_at.unwrap_or(usize::MAX));

    let Some((last, _)) = ids.last() else { return Ok(Page::new(Vec::new(), 0, None)) };
    let (mut records, mut left_out) = (Vec::new(), 0);
    if ids.iter().any(|(_, is_unfinished)| *is_unfinished) {
        for columns in table.unfinished_in(&after, last).await? {
            match skip_unreadable(&columns.0.clone(), info(columns))? {
                Some(record) => records.push(record),
                None => left_out += 1,
            }
        }
    }
    let next = has_more.then(|| hex::encode(last));
    Ok(Page::new(records, ids.len() as u64, next).with_damaged(left_out))
}
