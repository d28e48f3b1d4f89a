//! The candidates whose data and chunks are in memory.

use crate::blob::{BlobId, Whole};
use std::collections::VecDeque;

const MAX_ENTRIES: usize = 16;
const MAX_BYTES: usize = 96 * 1024 * 1024;

/// Most recently used first.
#[derive(Default)]
pub(crate) struct Cache(VecDeque<(BlobId, Whole)>);

impl Cache {
    pub(crate) fn get(&mut self, id: BlobId) -> Option<&Whole> {
        let entry = self.0.remove(self.0.iter().position(|(known, _)| *known == id)?)?;
        self.0.push_front(entry);
        self.0.front().map(|(_, whole)| whole)
    }

    pub(crate) fn insert(&mut self, id: BlobId, whole: Whole) {
        self.remove(id);
        self.0.push_front((id, whole));
        self.0.truncate(MAX_ENTRIES);
        while self.0.len() > 1
            && self.0.iter().map(|(_, whole)| whole.memory_bytes()).sum::<usize>() > MAX_BYTES
        {
            self.0.pop_back();
        }
    }

    pub(crate) fn remove(&mut self, id: BlobId) {
        self.0.retain(|(known, _)| *known != id);
    }
}
