//! Finds unfinished records, from map to map and through each in the order of ids.

use std::sync::Mutex;

use super::table::{MAPS, Table};
use crate::{
    lock::lock,
    store::{Page, RecordId},
};

/// The sorted ids of the unfinished records of each map that a scan has stopped in, so that its next
/// page need not read the map again.
///
/// Scans share them. Each reads a map as it enters it, so what it finds here is never older than itself.
#[derive(Default)]
pub(super) struct Bookmarks([Mutex<Vec<[u8; 16]>>; MAPS]);

impl Table {
    pub(super) fn unfinished(&self, after: Option<RecordId>, limit: usize) -> Page {
        let first = after.map_or(0, |id| Self::map_index(&id) + usize::from(is_end(&id)));
        let (mut records, mut scanned) = (Vec::new(), 0);
        for (index, map) in self.maps().iter().enumerate().skip(first) {
            let after = after.filter(|id| Self::map_index(id) == index).map(|id| *id.as_bytes());
            let mut ids = lock(&self.bookmarks.0[index]);
            if after.is_none() || ids.is_empty() {
                ids.clear();
                for entry in map {
                    match entry.response() {
                        None => ids.push(*entry.key().as_bytes()),
                        Some(_) => scanned += usize::from(after.is_none()),
                    }
                }
                ids.sort_unstable();
            }
            for id in &ids[ids.partition_point(|id| Some(*id) <= after)..] {
                let id = RecordId::from_bytes(*id);
                scanned += 1;
                let entry = map.get(&id).filter(|entry| entry.response().is_none());
                records.extend(entry.and_then(|entry| self.info(&id, &entry)));
                if records.len() >= limit.max(1) {
                    return Page::new(records, scanned as u64, Some(id.to_string()));
                }
            }
            *ids = Vec::new();
            if scanned >= Page::SCAN {
                return Page::new(records, scanned as u64, Some(end_of(index).to_string()));
            }
        }
        Page::new(records, scanned as u64, None)
    }
}

/// The highest id that a map can hold.
fn end_of(index: usize) -> RecordId {
    let mut id = [u8::MAX; 16];
    id[0] = (256 - MAPS + index) as u8;
    RecordId::from_bytes(id)
}

fn is_end(id: &RecordId) -> bool {
    *id == end_of(Table::map_index(id))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Claim, Fingerprint, Owner};

    /// All are in the first map.
    fn id(number: u8) -> RecordId {
        RecordId::from_bytes(u128::from(number).to_be_bytes())
    }

    fn add(table: &Table, number: u8) {
        let (fingerprint, owner) = (Fingerprint::from_bytes([0; 32]), Owner::from_bytes([0; 16]));
        table.claim(&Claim::new(id(number), fingerprint, owner)).unwrap();
    }

    fn list(table: &Table, after: Option<u8>, limit: usize) -> Vec<u8> {
        let page = table.unfinished(after.map(id), limit);
        page.records().iter().map(|seen| seen.id().as_bytes()[15]).collect()
    }

    #[test]
    fn a_scan_reads_a_map_once_and_misses_nothing_beside_another() {
        let table = Table::new(1 << 20);
        [1, 3, 5, 7].into_iter().for_each(|number| add(&table, number));
        assert_eq!(list(&table, None, 1), [1]);
        add(&table, 2);
        assert_eq!(list(&table, Some(1), 1), [3], "it has read the map again");

        assert_eq!(list(&table, None, 1), [1]);
        table.forget(&id(5));
        assert_eq!(list(&table, Some(1), 9), [2, 3, 7]);
        assert_eq!(list(&table, Some(3), 9), [7]);
    }
}
