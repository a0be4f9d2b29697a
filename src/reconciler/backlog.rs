//! The records that are due, and the places in which they run.

use std::collections::{HashMap, VecDeque};

use crate::{engine::WorkspaceTag, store::RecordId};

/// Records with their tries so far, and their age in seconds.
type Queue = Vec<((u32, u32), RecordId)>;

pub(super) type Due = HashMap<WorkspaceTag, Queue>;

/// Workspaces take turns, and one cannot take the last quarter of the places.
pub(super) struct Backlog {
    places: usize,
    queues: VecDeque<(WorkspaceTag, Queue)>,
    running: Vec<(WorkspaceTag, RecordId)>,
}

impl Backlog {
    pub(super) fn new(places: usize) -> Self {
        Self { places, queues: VecDeque::new(), running: Vec::new() }
    }

    /// Puts a scan's findings in place of the last one's.
    pub(super) fn replace(&mut self, mut due: Due) {
        // Those whose turn was next stay in front, or frequent scans could keep passing them over.
        let waiting =
            self.queues.drain(..).filter_map(|(workspace, _)| due.remove_entry(&workspace));
        self.queues = waiting.collect();
        self.queues.extend(due);
        for (_, queue) in &mut self.queues {
            // The last goes first. A new record waits neither for those that keep failing, nor for an old
            // backlog, which may be another tenant's: labels do not tell credentials apart.
            queue.sort_by_key(|(rank, _)| std::cmp::Reverse(*rank));
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.queues.is_empty() && self.running.is_empty()
    }

    /// Gives the next record a place, if there is one of each.
    pub(super) fn start(&mut self) -> Option<RecordId> {
        let has_room = |(workspace, _): &(WorkspaceTag, _)| {
            let own = self.running.iter().filter(|(of, _)| of == workspace).count();
            own < self.places - self.places / 4
        };
        let next =
            (self.running.len() < self.places).then(|| self.queues.iter().position(has_room));
        let (workspace, mut queue) = self.queues.remove(next??)?;
        let (_, id) = queue.pop()?;
        self.queues.extend((!queue.is_empty()).then_some((workspace, queue)));
        self.running.push((workspace, id));
        Some(id)
    }

    pub(super) fn end(&mut self, id: &RecordId) {
        let place = self.running.iter().position(|(_, running)| running == id);
        place.map(|place| self.running.swap_remove(place));
    }
}
