//! Collations that are fetched and wait for their check.

use crate::collators::Place;
use baton_messages::PeerId;
use std::collections::BTreeMap;

/// On one leaf. It holds the largest collation twice.
pub(crate) const MAX_WAITING_BYTES: usize = 32 * 1024 * 1024;

/// In the order of their collators' places, each with its size.
pub(crate) struct Collations<T>(BTreeMap<(Place, PeerId), (usize, T)>);

impl<T> Collations<T> {
    pub(crate) fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// Those furthest back make room.
    pub(crate) fn insert(&mut self, place: Place, collator: PeerId, bytes: usize, collation: T) {
        self.0.insert((place, collator), (bytes, collation));
        let mut total = 0;
        self.0.retain(|_, (bytes, _)| {
            total += *bytes;
            total <= MAX_WAITING_BYTES
        });
    }

    /// The first, if its turn has come.
    pub(crate) fn take_if(&mut self, is_due: impl FnOnce(Place) -> bool) -> Option<(Place, PeerId, T)> {
        let first = self.0.first_entry().filter(|first| is_due(first.key().0))?;
        let ((place, collator), (_, collation)) = first.remove_entry();
        Some((place, collator, collation))
    }

    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }
}
