//! What a guest's turn has brought us, counted in things that nobody can make faster than a chain grows.
//!
//! Blocks as such will not do: a slot has room for three of almost no work, and for further versions that are voted on.

use baton_primitives::{BlockId, BlockNumber, Slot};
use std::collections::BTreeMap;

/// With the first block of each slot, that makes at most one and a half gains a slot, which is below the pace.
const HEIGHTS_PER_GAIN: BlockNumber = 2;

pub(crate) struct Gains {
    /// The slots of unfinalized blocks, each with the height of its first.
    filled: BTreeMap<Slot, BlockNumber>,
    /// The greatest height that our best chain has had.
    summit: BlockNumber,
}

impl Gains {
    pub(crate) fn new(best: BlockNumber) -> Self {
        Self { filled: BTreeMap::new(), summit: best }
    }

    /// The first block of a slot is a gain, on any fork.
    pub(crate) fn on_import(&mut self, block: BlockId, slot: Slot) -> u32 {
        let is_first = !self.filled.contains_key(&slot);
        self.filled.entry(slot).or_insert(block.number);
        is_first.into()
    }

    /// New heights of the best chain count too, since on a mined chain strangers can be first in every slot.
    pub(crate) fn on_best(&mut self, best: BlockId) -> u32 {
        let before = self.summit;
        self.summit = before.max(best.number);
        self.summit / HEIGHTS_PER_GAIN - before / HEIGHTS_PER_GAIN
    }

    pub(crate) fn on_finalized(&mut self, finalized: BlockId) {
        self.filled.retain(|_, number| *number > finalized.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(number: BlockNumber) -> BlockId {
        BlockId { number, ..BlockId::default() }
    }

    #[test]
    fn a_slot_counts_once_and_is_forgotten_with_finality() {
        let mut gains = Gains::new(0);
        let imports = [(1, 7), (1, 7), (5, 7), (2, 6)];
        assert_eq!(imports.map(|(number, slot)| gains.on_import(at(number), Slot(slot))), [1, 0, 0, 1]);
        gains.on_finalized(at(1));
        assert_eq!(Vec::from_iter(gains.filled.into_keys()), [Slot(6)]);
    }

    #[test]
    fn every_second_height_counts_and_only_once() {
        let mut gains = Gains::new(10);
        assert_eq!([11, 12, 76, 20, 76, 78].map(|best| gains.on_best(at(best))), [0, 1, 32, 0, 0, 1]);
    }
}
