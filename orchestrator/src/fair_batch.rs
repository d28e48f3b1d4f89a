//! Batches of input from peers, in which a flood crowds out only its own senders.

use baton_messages::PeerId;
use std::collections::BTreeMap;

/// Which items of these senders stay, if only `kept` may. Every peer keeps its first before any keeps its second, and
/// so on. Callers free a quarter at once, so that a flood costs little for each item.
pub(crate) fn survivors(senders: impl Iterator<Item = PeerId>, kept: usize) -> std::vec::IntoIter<bool> {
    let mut counts = BTreeMap::<PeerId, usize>::new();
    let rank = |(position, sender)| {
        let count = counts.entry(sender).or_default();
        *count += 1;
        (*count, position)
    };
    let ranks: Vec<_> = senders.enumerate().map(rank).collect();
    let first_shed = (kept < ranks.len()).then(|| *ranks.clone().select_nth_unstable(kept).1);
    Vec::from_iter(ranks.into_iter().map(|rank| first_shed.is_none_or(|first| rank < first))).into_iter()
}

/// As [`Batcher`](crate::Batcher), but when it is full, the peers with the most waiting items lose their latest.
pub struct FairBatcher<T> {
    waiting: Vec<T>,
    limit: usize,
    sender_of: fn(&T) -> PeerId,
    busy: bool,
}

impl<T> FairBatcher<T> {
    /// At most `limit` items wait.
    pub fn new(limit: usize, sender_of: fn(&T) -> PeerId) -> Self {
        Self { waiting: Vec::new(), limit, sender_of, busy: false }
    }

    pub fn extend(&mut self, items: impl IntoIterator<Item = T>) {
        for item in items {
            self.waiting.push(item);
            if self.waiting.len() > self.limit {
                self.shed();
            }
        }
    }

    fn shed(&mut self) {
        let mut survives = survivors(self.waiting.iter().map(self.sender_of), self.limit - self.limit / 4);
        self.waiting.retain(|_| survives.next() == Some(true));
    }

    /// The next batch, unless there is none or one is out. Call [`Self::finish`] when it is done.
    pub fn start(&mut self) -> Option<Vec<T>> {
        (!self.busy && !self.waiting.is_empty()).then(|| {
            self.busy = true;
            std::mem::take(&mut self.waiting)
        })
    }

    pub fn finish(&mut self) {
        self.busy = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use baton_primitives::crypto::ed25519::Public;

    #[test]
    fn a_flood_crowds_out_only_its_senders() {
        let mut batcher = FairBatcher::new(100, |(peer, _): &(u8, u32)| Public([*peer; 32]));
        for turn in 0..10 {
            batcher.extend((0..1000).map(|item| (1 + (item % 3) as u8, item)));
            batcher.extend([(0, turn)]);
        }
        let batch = batcher.start().unwrap();
        assert!(batch.len() <= 100);
        assert!(batch.iter().filter(|(peer, _)| *peer == 0).map(|(_, turn)| *turn).eq(0..10));
    }
}
