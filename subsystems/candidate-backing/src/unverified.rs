//! Statements that wait for their signatures to be checked. A flood crowds out only its own senders.

use baton_messages::PeerId;
use std::collections::BTreeMap;

/// A seconding can carry a code upgrade of megabytes.
pub(crate) const MAX_BYTES: usize = 32 * 1024 * 1024;
/// Each counts as at least this large, so at most 8,192 wait.
const MIN_BYTES: usize = 4096;

struct Share<T> {
    bytes: usize,
    items: Vec<(usize, T)>,
}

pub(crate) struct Unverified<T> {
    shares: BTreeMap<PeerId, Share<T>>,
    bytes: usize,
    is_busy: bool,
}

impl<T> Unverified<T> {
    pub(crate) fn new() -> Self {
        Self { shares: BTreeMap::new(), bytes: 0, is_busy: false }
    }

    /// If there is no room, the peer with the largest share loses its latest.
    pub(crate) fn push(&mut self, peer: PeerId, bytes: usize, item: T) {
        let bytes = bytes.max(MIN_BYTES);
        let share = self.shares.entry(peer).or_insert(Share { bytes: 0, items: Vec::new() });
        share.items.push((bytes, item));
        share.bytes += bytes;
        self.bytes += bytes;
        while self.bytes > MAX_BYTES
            && let Some((&owner, share)) =
                self.shares.iter_mut().max_by_key(|(owner, it)| (it.bytes, **owner == peer))
            && let Some((bytes, _)) = share.items.pop()
        {
            share.bytes -= bytes;
            self.bytes -= bytes;
            if share.items.is_empty() {
                self.shares.remove(&owner);
            }
        }
    }

    /// The next batch, unless there is none or one is out. Call [`Self::finish`] when it is done.
    pub(crate) fn start(&mut self) -> Option<Vec<T>> {
        (!self.is_busy && !self.shares.is_empty()).then(|| {
            (self.is_busy, self.bytes) = (true, 0);
            let shares = std::mem::take(&mut self.shares).into_values();
            shares.flat_map(|share| share.items).map(|(_, item)| item).collect()
        })
    }

    pub(crate) fn finish(&mut self) {
        self.is_busy = false;
    }
}
